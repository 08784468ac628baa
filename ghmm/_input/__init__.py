"""What users pass, as plain rows. No other folder reads a frame."""
