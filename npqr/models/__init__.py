"""One file per model: read the arguments, fit, and return results."""
