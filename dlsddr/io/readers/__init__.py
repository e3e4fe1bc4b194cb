"""A module for each format, and the table of them in `formats`.

In: a source, and a `Request`. Out: lazy points (n, D), and their grid if they have one.
"""
