"""A mixture and its parts: their parameters, statistics and M-steps."""
