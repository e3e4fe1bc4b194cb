"""Ridge points into a network.

In: a field, and rows. Out: `Curves`, and the place of any block of rows on them.
"""
