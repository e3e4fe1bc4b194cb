"""Fit the mixture's components by expectation-maximisation, and score them leaving one row out."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import LANES, Array, compiled, exp, log, plain, subroutine
from dlsddr.core.mixture.student import (
    Mixture,
    build_mixture,
    log_component,
    squared_distances,
    whiten,
)

# Set by trial on the labelled tables and the tiny groups of `benchmarks.accuracy`.
#: A component that holds fewer rows is dropped. Fewer find smaller clusters, and chance clumps.
MIN_ROWS = 5.0
# The same where most components are smaller than that, as in a table of tiny groups.
_MIN_TINY_ROWS = 1.5
# A component's size is pulled towards the common one as if by so many rows. More widens tight ones.
_SIZE_ROWS = 3.0

# Limits of time. A component with less of a tile's rows skips that tile from then on.
_NEGLIGIBLE_SHARE = 1e-4
# EM ends once the log-likelihood rises by less than this, in all or for each row.
_TOLERANCE, _ROW_TOLERANCE = 0.1, 1e-4
# What a row that is left out leaves of its component at least, against a division by zero.
_LEAST_LEFT = 1e-3


class Tiles(NamedTuple):
    """Rows laid out for compiled code, padded with rows of no weight."""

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
class Components:
    """A mixture under construction."""

    counts: Array  # (K,) rows that each component holds
    means: Array  # (K, D)
    scales: Array  # (K, D, D)
    shape: Array  # (D, D) the common shape
    dof: float

    @cached_property
    def mixture(self) -> Mixture:
        return build_mixture(self.counts / self.counts.sum(), self.means, self.scales, self.dof)

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, which: Array | list[int]) -> "Components":
        return replace(
            self, counts=self.counts[which], means=self.means[which], scales=self.scales[which]
        )


@subroutine
def _shares(
    points: Array, mixture: Mixture, chosen: Array, offsets: Array, distances: Array, shares: Array
) -> Array:
    """Fill in the ``chosen`` components' distances and shares of a tile; return its log density."""
    n_features, n = points.shape
    top, total = np.full(n, -np.inf), np.zeros(n)
    for k in chosen:
        squared_distances(points, mixture.means[k], mixture.whiteners[k], n, offsets, distances[k])
        log_component(
            distances[k], mixture.log_peaks[k], mixture.dof, n_features, n, shares[k], top
        )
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


@compiled
def _accumulate(tiles: Tiles, mixture: Mixture, near: Array) -> tuple:
    """Return new counts, means, scatters and the likelihood; unmark ``near`` what tiles lack."""
    n_components, n_features = mixture.means.shape
    n = tiles.points.shape[2]
    counts, pulls = np.zeros(n_components), np.zeros(n_components)
    first = np.zeros((n_components, n_features))
    second = np.zeros((n_components, n_features, n_features))
    distances, shares = np.empty((n_components, n)), np.empty((n_components, n))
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
                for b in range(0, a - 2, 4):  # four sums share each load of the moment
                    s0 = s1 = s2 = s3 = 0.0
                    for i in range(n):
                        s0, s1 = s0 + moment[i] * offsets[b, i], s1 + moment[i] * offsets[b + 1, i]
                        s2 += moment[i] * offsets[b + 2, i]
                        s3 += moment[i] * offsets[b + 3, i]
                    second[k, a, b] += s0
                    second[k, a, b + 1] += s1
                    second[k, a, b + 2] += s2
                    second[k, a, b + 3] += s3
                for b in range((a + 1) // 4 * 4, a + 1):
                    total = 0.0
                    for i in range(n):
                        total += moment[i] * offsets[b, i]
                    second[k, a, b] += total
    for k in np.arange(n_components):
        # Dividing by the pull instead of the count gets to the same fixed point sooner.
        for a in range(n_features):
            for b in range(a + 1):
                scatter = second[k, a, b] - first[k, a] * first[k, b] / pulls[k]
                second[k, a, b] = second[k, b, a] = scatter * counts[k] / pulls[k]
        for a in range(n_features):
            first[k, a] = mixture.means[k, a] + first[k, a] / pulls[k]
    return counts, first, second, likelihood


@compiled
def _leave_one_out(
    tiles: Tiles, mixture: Mixture, near: Array, counts: Array, lent: float, draws: Array
) -> tuple:
    """Score each row with its own pull taken out of the components, a rank-one change.

    Also draws each row's owner with its share as the chance, and gives the distance to it.
    """
    n_components, n_features = mixture.means.shape
    n = tiles.points.shape[2]
    owners, reaches = np.empty((len(near), n), np.int64), np.empty((len(near), n))
    distances, shares = np.empty((n_components, n)), np.empty((n_components, n))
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
                rest = max(1 - pull / count, _LEAST_LEFT)
                thinning = 1 - min(pull * distance / (support * rest), 1 - _LEAST_LEFT)
                widening = max(1 - share / support, _LEAST_LEFT)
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


@subroutine
def _lent_rows(n_features: int) -> float:
    """Return the weight of the common shape in a component's own: a row for each parameter."""
    return max(2.0 * n_features, n_features * (n_features + 1) / 2)


def own_share(counts: Array, n_features: int) -> Array:
    """Return how much of its shape a component with ``counts`` rows decides for itself."""
    return counts / (counts + _lent_rows(n_features))


def shrink(
    counts: Array,
    means: Array,
    scatters: Array,
    dof: float,
    min_variance: Array,
    shape: Array | None,
) -> Components:
    """Turn scatter sums into components, lending those with few rows the common shape and size.

    ``min_variance`` (D,) is the least variance. The common ``shape`` is estimated if not given.
    """
    given = np.zeros((0, 0)) if shape is None else shape
    scales, common = _shrink(*map(plain, (counts, scatters, min_variance, given)))
    return Components(counts, means, scales, common, dof)


@compiled
def _shrink(
    counts: Array, scatters: Array, min_variance: Array, shape: Array
) -> tuple[Array, Array]:
    n_components, size, total, lent = (
        len(counts),
        len(min_variance),
        counts.sum(),
        _lent_rows(len(min_variance)),
    )
    scales, pooled, white = np.empty(scatters.shape), np.zeros((size, size)), np.zeros((size, size))
    for k in range(n_components):
        trace = 0.0
        for a in range(size):
            for b in range(size):
                scales[k, a, b] = scatters[k, a, b] / counts[k] + (
                    min_variance[a] if a == b else 0.0
                )
            trace += scales[k, a, a]
        for a in range(size):
            for b in range(size):
                trust = 1.0 if a == b else total / (total + lent)
                pooled[a, b] += trust * counts[k] / trace * scales[k, a, b]
    shape = shape if len(shape) else pooled
    whiten(shape, white)
    inverse, log_sizes, common = np.zeros((size, size)), np.empty(n_components), 0.0
    for c in range(size):
        for a in range(c + 1):
            for b in range(c + 1):
                inverse[a, b] += white[c, a] * white[c, b]
    for k in range(n_components):
        trace = 0.0
        for a in range(size):
            for b in range(size):
                trace += scales[k, a, b] * inverse[a, b]
        log_sizes[k] = np.log(trace / size)
        common += log_sizes[k] * counts[k] / total
    for k in range(n_components):
        trust, pull = counts[k] / (counts[k] + lent), _SIZE_ROWS / (_SIZE_ROWS + counts[k])
        borrowed = (1 - trust) * np.exp(log_sizes[k] + (common - log_sizes[k]) * pull)
        for a in range(size):
            for b in range(size):
                scales[k, a, b] = trust * scales[k, a, b] + borrowed * shape[a, b]
            # Keeps a component that is stretched out to an extreme value positive definite.
            scales[k, a, a] *= 1 + 1e-12
    return scales, shape


class ScoredMixture(NamedTuple):
    """Components and what they make of the rows."""

    components: Components
    score: float  # leave-one-out log-likelihood
    owners: Array  # (padded n,) a component drawn for each row
    distances: Array  # (padded n,) squared distance to it


def refine(
    tiles: Tiles,
    components: Components,
    min_variance: Array,
    max_iter: int,
    *,
    keep_shape: bool = False,
    draws: Array | None = None,
) -> ScoredMixture:
    """Improve ``components`` on the rows until the likelihood settles."""
    near = np.ones((len(tiles.points), len(components)), bool)
    tolerance, previous = max(_TOLERANCE, _ROW_TOLERANCE * tiles.weights.sum()), -np.inf
    for _ in range(max_iter):
        counts, means, scatters, likelihood = _accumulate(tiles, components.mixture, near)
        has_settled, previous = abs(likelihood - previous) < tolerance, likelihood
        if counts.min() < MIN_ROWS:
            is_usual = 2 * np.count_nonzero(counts >= MIN_ROWS) >= len(counts)
            least = MIN_ROWS if is_usual else min(_MIN_TINY_ROWS, counts.max())
            if not (alive := counts >= least).all():
                counts, means, scatters = counts[alive], means[alive], scatters[alive]
                near, has_settled = np.ones((len(near), len(counts)), bool), False
        shape = components.shape if keep_shape else None
        components = shrink(counts, means, scatters, components.dof, min_variance, shape)
        if has_settled:
            break
    draws = np.zeros(tiles.weights.shape) if draws is None else draws
    score, owners, distances = _leave_one_out(
        tiles, components.mixture, near, components.counts, _lent_rows(len(min_variance)), draws
    )
    return ScoredMixture(components, score, owners.ravel(), distances.ravel())
