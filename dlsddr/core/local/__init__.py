"""A density of any size, as a sum of local pieces that are refined where the rows ask for it.

In: every block of rows, in several passes. Out: `Pieces`, of which a point meets only those nearby.
"""
