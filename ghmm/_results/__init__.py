"""The fitted model, and what is computed from it: predictions, errors and tables."""
