"""Inference on plain arrays: noise, simulated suprema, corridors, test statistics."""
