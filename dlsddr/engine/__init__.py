"""Dask graphs. Knows nothing of files."""
