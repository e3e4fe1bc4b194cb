"""Measure the clusters, curves and sheets that were found, in the input's units.

In: their modes or vertices, and blocks of rows. Out: sums that can be merged, and their statistics.
"""
