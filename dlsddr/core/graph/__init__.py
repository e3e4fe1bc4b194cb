"""Clusters of a wide table, from the graph of its rows' nearest neighbours.

In: each sampled row's neighbours. Out: small groups of rows (sites), and the tree that joins them.
"""
