"""Clusters of a wide table, from the graph of its rows' nearest neighbours.

In: each sampled row's neighbours. Out: microclusters of a dozen rows, and the tree that joins them.
"""
