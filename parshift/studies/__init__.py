"""What users ask for: keywords in, results out."""
