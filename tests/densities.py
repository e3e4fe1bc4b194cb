"""Random models with their closed forms, and derivatives by differences."""

import numpy as np
from scipy.stats import multivariate_t

from dlsddr.core.fields.mixture import MixtureField
from dlsddr.core.mixture.student import build_mixture
from dlsddr.core.ratios.log_density import KernelSum


def differentiate(function, points, index, step=1e-2):
    """Central differences of fourth order, one derivative at a time."""
    if not any(index):
        return function(points)
    axis = np.flatnonzero(index)[0]
    unit = np.eye(len(index), dtype=int)[axis]
    terms = [
        factor * differentiate(function, points + k * step * unit, index - unit, step)
        for k, factor in ((-2, 1), (-1, -8), (1, 8), (2, -1))
    ]
    return sum(terms) / (12 * step)


def random_log_density(rng, size, dof=5.0):
    factors = rng.normal(size=(4, size, size)) * 0.3 + np.eye(size)
    shares, means, scales = (
        rng.dirichlet([5] * 4),
        2 * rng.normal(size=(4, size)),
        factors @ factors.mT,
    )
    seen = max(size - 1, 2)
    subspace, centers = rng.normal(size=(seen, size)) / 2, rng.normal(size=(20, seen))
    widths, coefficients = rng.uniform(0.7, 2, 20), 0.3 * rng.normal(size=20)

    def base(x):
        parts = zip(shares, means, scales, strict=True)
        return sum(share * multivariate_t(mean, scale, dof).pdf(x) for share, mean, scale in parts)

    def height(x):
        distances = (((x @ subspace.T)[:, None] - centers) ** 2).sum(axis=2)
        return np.log(base(x)) + np.exp(-distances / (2 * widths**2)) @ coefficients

    mixture = build_mixture(shares, means, scales, dof)
    return MixtureField(mixture, KernelSum(subspace, centers, widths, coefficients)), base, height
