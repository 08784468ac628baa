"""What users pass, as rows that can be swept."""
