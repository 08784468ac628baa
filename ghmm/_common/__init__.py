"""What every layer shares: types, checks, errors and threads."""
