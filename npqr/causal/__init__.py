"""Designs that compare two distributions, or the two sides of a cutoff."""
