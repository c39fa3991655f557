"""Quantile curves with a bandwidth for each point."""
