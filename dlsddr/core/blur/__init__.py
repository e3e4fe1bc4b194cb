"""The rows, each blurred by a Gaussian: of a width that the user names, or that suits their ridges.

In: every block of rows, as the moments of small cells. Out: a Gaussian for each cell.
"""
