"""Fit the pilot's kernels by expectation-maximisation, and score them leaving one row out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import LANES, Array, exp, kernel, log
from dlsddr.core.mixture.student import Mixture, build_mixture, log_kernel, squared_distances

#: A kernel that holds fewer rows than this is dropped.
MIN_ROWS = 5.0
# A kernel's size is pulled towards the common one as if by this many rows.
_SIZE_ROWS = 3.0
_NEGLIGIBLE_SHARE = 1e-4


class Tiles(NamedTuple):
    """Rows laid out for the kernels, padded with rows of no weight."""

    points: Array  # (tiles, D, LANES)
    weights: Array  # (tiles, LANES)


def tile(points: Array, weights: Array) -> Tiles:
    """Lay out points (n, D) and weights (n,)."""
    padding = -len(points) % LANES
    points = np.concatenate([points, np.repeat(points[-1:], padding, axis=0)])
    weights = np.concatenate([weights, np.zeros(padding)])
    stacked = points.reshape(-1, LANES, points.shape[1]).transpose(0, 2, 1)
    return Tiles(stacked.copy(), weights.reshape(-1, LANES))


@dataclass(frozen=True)
class Kernels:
    """A mixture under construction."""

    counts: Array  # (K,) rows that each kernel holds
    means: Array  # (K, D)
    scales: Array  # (K, D, D)
    shape: Array  # (D, D) the common shape
    dof: float

    @cached_property
    def mixture(self) -> Mixture:
        return build_mixture(self.counts / self.counts.sum(), self.means, self.scales, self.dof)

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, which: Array | list[int]) -> "Kernels":
        return replace(
            self, counts=self.counts[which], means=self.means[which], scales=self.scales[which]
        )


@kernel
def _shares(
    points: Array, mixture: Mixture, chosen: Array, offsets: Array, distances: Array, shares: Array
) -> Array:
    """Fill in the ``chosen`` kernels' distances and shares of a tile; return its log density."""
    n_features, n = points.shape
    top, total = np.full(n, -np.inf), np.zeros(n)
    for k in chosen:
        squared_distances(points, mixture.means[k], mixture.whiteners[k], n, offsets, distances[k])
        log_kernel(distances[k], mixture.log_peaks[k], mixture.dof, n_features, n, shares[k], top)
    for k in chosen:
        for i in range(n):
            shares[k, i] = exp(shares[k, i] - top[i])
            total[i] += shares[k, i]
    for i in range(n):
        top[i] += log(total[i])
        total[i] = 1 / total[i]
    for k in chosen:
        for i in range(n):
            shares[k, i] *= total[i]
    return top


@kernel
def _accumulate(tiles: Tiles, mixture: Mixture, near: Array) -> tuple:
    """Sum each kernel's moments about its mean, and strike from ``near`` what a tile lacks."""
    n_kernels, n_features = mixture.means.shape
    n = tiles.points.shape[2]
    counts, pulls = np.zeros(n_kernels), np.zeros(n_kernels)
    first = np.zeros((n_kernels, n_features))
    second = np.zeros((n_kernels, n_features, n_features))
    distances, shares = np.empty((n_kernels, n)), np.empty((n_kernels, n))
    offsets, pull, moment = np.empty((n_features + 1, n)), np.empty(n), np.empty(n)
    likelihood, dof = 0.0, mixture.dof
    for t in range(len(near)):
        points, weights, chosen = tiles.points[t], tiles.weights[t], np.nonzero(near[t])[0]
        density = _shares(points, mixture, chosen, offsets, distances, shares)
        for i in range(n):
            likelihood += weights[i] * density[i]
        for k in chosen:
            held, count, pulled = 0.0, 0.0, 0.0
            for i in range(n):
                held += shares[k, i]
            if held < _NEGLIGIBLE_SHARE:
                near[t, k] = False
                continue
            for i in range(n):
                share = weights[i] * shares[k, i]
                pull[i] = share * (dof + n_features) / (dof + distances[k, i])
                count += share
                pulled += pull[i]
            counts[k] += count
            pulls[k] += pulled
            for a in range(n_features):
                center, total = mixture.means[k, a], 0.0
                for i in range(n):
                    offsets[a, i] = points[a, i] - center
                    moment[i] = pull[i] * offsets[a, i]
                    total += moment[i]
                first[k, a] += total
                for b in range(a + 1):
                    total = 0.0
                    for i in range(n):
                        total += moment[i] * offsets[b, i]
                    second[k, a, b] += total
                    second[k, b, a] = second[k, a, b]
    return counts, pulls, first, second, likelihood


@kernel
def _leave_one_out(
    tiles: Tiles, mixture: Mixture, near: Array, counts: Array, lent: float, draws: Array
) -> tuple:
    """Score each row with its own pull taken out of the kernels, a rank-one change.

    Also draws each row's owner with its share as the chance, and gives the distance to it.
    """
    n_kernels, n_features = mixture.means.shape
    n = tiles.points.shape[2]
    owners, reaches = np.empty((len(near), n), np.int64), np.empty((len(near), n))
    distances, shares = np.empty((n_kernels, n)), np.empty((n_kernels, n))
    offsets, kept, passed = np.empty((n_features + 1, n)), np.empty(n), np.empty(n)
    score, dof = 0.0, mixture.dof
    for t in range(len(near)):
        weights, chosen = tiles.weights[t], np.nonzero(near[t])[0]
        density = _shares(tiles.points[t], mixture, chosen, offsets, distances, shares)
        kept[:] = 1e-300
        passed[:] = 0.0
        for k in chosen:
            count, support = counts[k], counts[k] + lent
            for i in range(n):
                distance, share = distances[k, i], shares[k, i] * weights[i]
                pull = share * (dof + n_features) / (dof + distance)
                rest = max(1 - pull / count, 1e-3)
                thinning = 1 - min(pull * distance / (support * rest), 0.999)
                widening = max(1 - share / support, 1e-3)
                moved = distance * widening / (rest * rest * thinning)
                change = n_features * log(widening) - log(thinning)
                change -= (dof + n_features) * log((dof + moved) / (dof + distance))
                kept[i] += shares[k, i] * rest * exp(0.5 * change)
            for i in range(n):
                if passed[i] <= draws[t, i]:
                    owners[t, i], reaches[t, i] = k, distances[k, i]
                passed[i] += shares[k, i]
        for i in range(n):
            score += weights[i] * (density[i] + log(kept[i]))
    return score, owners, reaches


def _lent_rows(n_features: int) -> float:
    """Return the weight of the common shape in a kernel's own: a row for each parameter."""
    return max(2.0 * n_features, n_features * (n_features + 1) / 2)


def own_share(counts: Array, n_features: int) -> Array:
    """Return how much of its shape a kernel with ``counts`` rows decides for itself."""
    return counts / (counts + _lent_rows(n_features))


def shrink(
    counts: Array, means: Array, scatters: Array, dof: float, floor: Array, shape: Array | None
) -> Kernels:
    """Turn scatter sums into kernels, lending those with few rows the common shape and size.

    ``floor`` (D,) is the least variance. The common ``shape`` is estimated if not given.
    """
    n_features = means.shape[1]
    own = scatters / counts[:, None, None] + np.diag(floor)
    if shape is None:
        pooled = np.einsum("k,kab->ab", counts / np.einsum("kaa->k", own), own)
        doubt = 1 - own_share(counts.sum(), n_features)
        shape = (1 - doubt) * pooled + doubt * np.diag(np.diag(pooled))
    log_sizes = np.log(np.einsum("kab,ab->k", own, np.linalg.inv(shape)) / n_features)
    common = log_sizes @ counts / counts.sum()
    sizes = np.exp(log_sizes + (common - log_sizes) * _SIZE_ROWS / (_SIZE_ROWS + counts))
    trust = own_share(counts, n_features)[:, None, None]
    scales = trust * own + (1 - trust) * sizes[:, None, None] * shape
    # Keeps a kernel that is stretched out to a wild value positive definite in floating point.
    np.einsum("kaa->ka", scales)[:] *= 1 + 1e-12
    return Kernels(counts, means, scales, shape, dof)


class Fit(NamedTuple):
    """Kernels and what they make of the rows."""

    kernels: Kernels
    score: float  # leave-one-out log-likelihood
    owners: Array  # (padded n,) a kernel drawn for each row
    distances: Array  # (padded n,) squared distance to it


def refine(
    tiles: Tiles,
    kernels: Kernels,
    floor: Array,
    max_iter: int,
    *,
    keep_shape: bool = False,
    draws: Array | None = None,
) -> Fit:
    """Improve ``kernels`` on the rows until the likelihood settles."""
    near = np.ones((len(tiles.points), len(kernels)), bool)
    tolerance, previous = max(0.1, 1e-4 * tiles.weights.sum()), -np.inf
    for _ in range(max_iter):
        counts, pulls, first, second, likelihood = _accumulate(tiles, kernels.mixture, near)
        alive = counts >= min(MIN_ROWS, counts.max())
        shifts = first[alive] / pulls[alive, None]
        scatters = second[alive] - first[alive, :, None] * shifts[:, None]
        # Dividing by the pull instead of the count has the same fixed point, and gets there sooner.
        scatters *= (counts[alive] / pulls[alive])[:, None, None]
        shape = kernels.shape if keep_shape else None
        means = kernels.means[alive] + shifts
        kernels = shrink(counts[alive], means, scatters, kernels.dof, floor, shape)
        if not alive.all():
            near = np.ones((len(near), len(kernels)), bool)
        elif abs(likelihood - previous) < tolerance:
            break
        previous = likelihood
    if draws is None:
        draws = np.zeros(tiles.weights.shape)
    lent = _lent_rows(len(floor))
    score, owners, distances = _leave_one_out(
        tiles, kernels.mixture, near, kernels.counts, lent, draws
    )
    return Fit(kernels, score, owners.ravel(), distances.ravel())
