"""Expectation-maximisation: the loop, the E-step over rows, and the parts of a mixture."""
