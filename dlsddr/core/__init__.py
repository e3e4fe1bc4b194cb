"""The mathematics, on NumPy arrays. Knows nothing of Dask or of files."""
