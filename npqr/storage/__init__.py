"""Saved files: the archive, and the schema of what it holds."""
