"""The paper's least-squares fit in up to three columns, on hierarchical cubic B-splines.

In: every block of rows, as sparse bins. Out: a `Spline` of the log density, fine where rows ask.
"""
