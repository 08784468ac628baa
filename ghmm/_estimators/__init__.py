"""The public estimators and functions: parameters and attributes around one fitted model."""
