"""Exact and smooth local fits, with their bandwidths and errors."""
