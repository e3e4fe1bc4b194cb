"""Rows as a fit needs them.

In: blocks of the input. Out: a bounded `Sample`, its `Scaler`, and `Observations` to fit to.
"""
