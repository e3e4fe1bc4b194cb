"""Move points uphill.

In: a fitted `Field`, and points. Out: an `Ascent`, which says where each ended and how.
"""
