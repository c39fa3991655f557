"""The linear engine, and the estimands that are linear fits."""
