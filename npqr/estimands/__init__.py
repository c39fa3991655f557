"""Fitted curves, and what follows from them: effects, spreads, averages and contrasts."""
