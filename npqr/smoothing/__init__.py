"""Estimators on plain arrays: kernels, losses, the solver, local fits, bandwidths."""
