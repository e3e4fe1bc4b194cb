"""The mathematics of one block of rows. Knows nothing of Dask or files."""
