"""What a fit tells its user: tables, graphs and warnings."""
