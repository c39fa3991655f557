"""What is estimated: a curve, or a linear combination of curves."""
