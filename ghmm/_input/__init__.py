"""What users pass, as plain rows."""
