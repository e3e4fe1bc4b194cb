"""Peaks, the saddles between them, and which of them are clusters.

In: any `DensityField`, and its sites. Out: a `Tree`, and `Clusters` that label any block of rows.
"""
