"""The pilot density, fitted by maximum likelihood.

In: observations. Out: a `Mixture` of as many Student-t kernels as they support.
"""
