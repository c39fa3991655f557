"""Formulas, frames and arguments, turned into checked arrays."""
