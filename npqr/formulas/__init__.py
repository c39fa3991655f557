"""Formulas and columns: from the user's frame to the values of terms."""
