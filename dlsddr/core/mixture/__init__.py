"""The base density of the kernel route, fitted by maximum likelihood.

In: observations. Out: a `Mixture` of as many Student-t components as they support.
"""
