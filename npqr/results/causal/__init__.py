"""The results of causal designs."""
