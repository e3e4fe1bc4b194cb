"""The kinds of `Field`, a class for each, and their refits.

In: what the fits have found. Out: what `modes` and `filaments` work on, and bootstrap replicates.
"""
