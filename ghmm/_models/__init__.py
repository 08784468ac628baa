"""The component models: from one cluster's totals to a graph and a density."""
