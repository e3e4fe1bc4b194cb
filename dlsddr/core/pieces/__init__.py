"""A Gaussian mixture of any size, whose components, the pieces, split on their own rows.

In: every block of rows, in several sweeps. Out: `Pieces`, of which a point meets only those nearby.
"""
