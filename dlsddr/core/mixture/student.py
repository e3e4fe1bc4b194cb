"""The mixture: a mixture of Student-t components, each with its own shape."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dlsddr.core.jit import (
    LANES,
    Array,
    compiled,
    exp,
    log,
    plain,
    plain_parts,
    subroutine,
    subroutine_no_alloc,
)

#: Degrees of freedom at which a component is as good as Gaussian.
GAUSSIAN_DOF = 1e4
# No fit has a scale that is smaller than this, or larger than its inverse.
_TINY = 1e-60


class Mixture(NamedTuple):
    """K weighted components in D dimensions."""

    log_peaks: Array  # (K,) log of each weighted component at its own mean
    means: Array  # (K, D)
    whiteners: Array  # (K, D, D) lower-triangular W, where W'W is the inverse scale matrix
    dof: float

    def is_whole(self) -> bool:
        """Tell whether an untrusted mixture's scales can be inverted."""
        diagonals = np.abs(np.einsum("kaa->ka", self.whiteners))
        is_bounded = (diagonals > _TINY).all() and (np.abs(self.whiteners) < 1 / _TINY).all()
        return bool(is_bounded and np.linalg.slogdet(self.whiteners)[0].all())


def build_mixture(shares: Array, means: Array, scales: Array, dof: float) -> Mixture:
    """Make a mixture from shares (K,), means (K, D) and scale matrices (K, D, D)."""
    return assemble_mixture(plain(shares), plain(means), plain(scales), float(dof))


@compiled
def assemble_mixture(shares: Array, means: Array, scales: Array, dof: float) -> Mixture:
    size, log_peaks, whiteners = means.shape[1], np.empty(len(shares)), np.zeros(scales.shape)
    constant = math.lgamma((dof + size) / 2) - math.lgamma(dof / 2) - size / 2 * log(dof * np.pi)
    for k in range(len(shares)):
        log_peaks[k] = np.log(shares[k]) + whiten(scales[k], whiteners[k]) + constant
    return Mixture(log_peaks, means, whiteners, dof)


@subroutine
def whiten(scale: Array, whitener: Array) -> float:
    """Fill a zero ``whitener`` with the inverse Cholesky factor; return its log determinant."""
    size, total = len(scale), 0.0
    factor = np.empty(size)  # one row of it
    for a in range(size):
        left = scale[a, a]
        for b in range(a):
            along = 0.0
            for c in range(b + 1):
                along += whitener[b, c] * scale[a, c]
            factor[b], left = along, left - along * along
        inverse = whitener[a, a] = 1 / np.sqrt(max(left, 1e-15 * scale[a, a]))
        for b in range(a):
            along = factor[b] * inverse
            for c in range(b + 1):
                whitener[a, c] -= along * whitener[b, c]
        total += log(inverse)
    return total


@subroutine_no_alloc
def squared_distances(
    points: Array, mean: Array, whitener: Array, n: int, offsets: Array, out: Array
) -> None:
    """Write the squared Mahalanobis distances of ``n`` lanes of ``points`` (D, lanes) to ``out``.

    ``offsets`` (D + 1, lanes) is left holding the points less the mean; its last row is scratch.
    """
    n_features = len(mean)
    white = offsets[n_features]
    out[:n] = 0.0
    for a in range(n_features):
        center, factor = mean[a], whitener[a, a]
        for i in range(n):
            offsets[a, i] = points[a, i] - center
            white[i] = factor * offsets[a, i]
        for b in range(0, a - 3, 4):  # four at a time, or the stores would set the pace
            f0, f1, f2, f3 = (
                whitener[a, b],
                whitener[a, b + 1],
                whitener[a, b + 2],
                whitener[a, b + 3],
            )
            for i in range(n):
                pair = f0 * offsets[b, i] + f1 * offsets[b + 1, i]
                white[i] += pair + f2 * offsets[b + 2, i] + f3 * offsets[b + 3, i]
        for b in range(a - a % 4, a):
            factor = whitener[a, b]
            for i in range(n):
                white[i] += factor * offsets[b, i]
        for i in range(n):
            out[i] += white[i] * white[i]


@subroutine_no_alloc
def log_component(
    distances: Array, log_peak: float, dof: float, n_features: int, n: int, out: Array, top: Array
) -> None:
    """Write one component's log value at ``distances`` to ``out``, and raise ``top`` to it."""
    power, inverse = 0.5 * (dof + n_features), 1 / dof
    for i in range(n):
        value = log_peak - power * log(1 + distances[i] * inverse)
        out[i] = value
        top[i] = value if value > top[i] else top[i]


@compiled
def _strongest(points: Array, mixture: Mixture, groups: Array) -> tuple[Array, Array, Array]:
    n_points, size = points.shape
    parts, shares, heights = np.zeros(n_points, np.int64), np.zeros(n_points), np.zeros(n_points)
    lanes, offsets = np.empty((size, LANES)), np.empty((size + 1, LANES))
    distances, logs, own = (
        np.empty(LANES),
        np.empty((len(groups), LANES)),
        np.zeros(LANES, np.int64),
    )
    for start in range(0, n_points, LANES):
        n, top = min(LANES, n_points - start), np.full(LANES, -np.inf)
        best, mine, total = parts[start:], shares[start:], heights[start:]
        for i in range(n):
            for a in range(size):
                lanes[a, i] = points[start + i, a]
        for k in range(len(groups)):
            squared_distances(lanes, mixture.means[k], mixture.whiteners[k], n, offsets, distances)
            log_component(distances, mixture.log_peaks[k], mixture.dof, size, n, logs[k], top)
            for i in range(n):
                best[i] = k if logs[k, i] == top[i] else best[i]
        for i in range(n):
            own[i] = groups[best[i]]
        for k in range(len(groups)):
            for i in range(n):
                share = exp(logs[k, i] - top[i])
                total[i] += share
                mine[i] += share if groups[k] == own[i] else 0.0
        for i in range(n):
            mine[i], total[i] = mine[i] / total[i], top[i] + np.log(total[i])
    return parts, shares, heights


def strongest_components(
    points: Array, mixture: Mixture, groups: Array
) -> tuple[Array, Array, Array]:
    """Return the strongest component at each point, its group's share, and the log density."""
    points = plain(points.clip(-1e100, 1e100))  # or their squares would overflow
    return _strongest(points, plain_parts(mixture), plain(groups, np.int64))


def component_shares(mixture: Mixture) -> Array:
    return softmax(mixture.log_peaks - np.log(np.einsum("kaa->ka", mixture.whiteners)).sum(axis=1))


def separation(mixture: Mixture, points: Array) -> float:
    """Return the mean share of the density at ``points`` that its strongest component gives."""
    shares, _ = _shares_and_ratios(mixture, points, (0,) * points.shape[1])
    return float(shares.max(axis=0).mean())


def mixture_ratio(mixture: Mixture, points: Array, index: tuple[int, ...]) -> Array:
    """Return the partial derivative ``index`` of the mixture over the mixture, (n,)."""
    shares, ratios = _shares_and_ratios(mixture, points, index)
    return (shares * ratios).sum(axis=0)


def _shares_and_ratios(
    mixture: Mixture, points: Array, index: tuple[int, ...]
) -> tuple[Array, Array]:
    """Return each component's share of the density, and its own ratio, both (K, n)."""
    parts = [
        _component_ratio(points - mean, precision, mixture.dof, index)
        for mean, precision in zip(
            mixture.means, mixture.whiteners.mT @ mixture.whiteners, strict=True
        )
    ]
    logs, ratios = np.array(parts).transpose(1, 0, 2)
    return softmax(logs + mixture.log_peaks[:, None], axis=0), ratios


def _component_ratio(
    offsets: Array, precision: Array, dof: float, index: tuple[int, ...]
) -> tuple[Array, Array]:
    """Differentiate phi(q), for a quadratic form q, by the chain and product rules."""
    slopes = 2 * offsets @ precision
    room = dof + 0.5 * np.einsum("na,na->n", slopes, offsets)
    power = (dof + offsets.shape[1]) / 2

    @cache
    def derivative(order: int, axes: tuple[int, ...]) -> Array:
        if not axes:
            return np.prod(-power - np.arange(order)) / room**order
        first, rest = axes[0], axes[1:]
        total = slopes[:, first] * derivative(order + 1, rest)
        for place, axis in enumerate(rest):
            others = rest[:place] + rest[place + 1 :]
            total = total + 2 * precision[first, axis] * derivative(order + 1, others)
        return total

    axes = tuple(np.repeat(np.arange(len(index)), index))
    return -power * np.log(room / dof), derivative(0, axes)
