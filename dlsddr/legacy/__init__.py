"""Code that only models of formats 1 and 2 need, so that they answer as they always have.

In: their stored arrays. Out: a `Clustering`. No fit makes these.
"""
