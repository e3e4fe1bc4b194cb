"""A mixture of any number of truncated Gaussians, each of which splits on its own rows.

In: every block of rows, in several sweeps. Out: a `GaussianSum`, with an index of places.
"""
