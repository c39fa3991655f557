"""Losses, kernels, samples and the compiled solvers, on plain arrays."""
