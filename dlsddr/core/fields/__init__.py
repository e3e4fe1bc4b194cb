"""The kinds of `Field`, a class for each, and the matching of their modes.

In: what the fits have found. Out: what `modes` and `filaments` work on.
"""
