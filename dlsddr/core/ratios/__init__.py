"""The paper's least-squares fit of density-derivative ratios, LSDDR.

In: observations, and centres. Out: kernel sums, as `Ratios` or as one `LogDensity`.
"""
