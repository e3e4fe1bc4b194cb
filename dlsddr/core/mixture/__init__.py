"""The base density of the component route, fitted by maximum likelihood.

In: observations. Out: a `Mixture` of as many Student-t components as they support.
"""
