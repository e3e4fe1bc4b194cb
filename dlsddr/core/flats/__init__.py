"""Detail by direction: the curves and sheets that have too few rows in a cube of their own width.

In: the rows of a tile. Out: flats, which are Gaussians that are long along such a structure and
fine across it, the share of any row that they claim, and for clusters which make one curve.
"""
