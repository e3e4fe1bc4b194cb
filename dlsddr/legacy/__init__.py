"""Code that only models of formats 1 to 3 need, so that they answer as they always have.

In: their stored arrays. Out: a `Clustering`, or a field. No fit makes these.
"""
