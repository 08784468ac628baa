"""Passes over rows: the E-step and predictions, in memory or on Dask."""
