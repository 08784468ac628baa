"""The chain: its own prior, rows, starts and checks, and what it can say of new rows."""
