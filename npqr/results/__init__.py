"""What users hold. These objects own their numbers."""
