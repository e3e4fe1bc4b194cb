"""Dask graphs. Knows nothing of files.

In: lazy rows, and functions of one block. Out: small merged answers, or lazy arrays.
"""
