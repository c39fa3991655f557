"""Local fits to a Dask DataFrame, from sums over its partitions."""
