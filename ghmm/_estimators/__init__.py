"""The public estimators and functions: check parameters, run a fit, publish attributes."""
