"""The paper's least-squares fit of density-derivative ratios with kernels.

In: observations, and centres. Out: kernel sums, as `Ratios` or as one `KernelSum`.
"""
