"""Weighted means, standard deviations and medians of columns, by cell, from sums that merge.

Moments merge as in Chan, Golub and LeVeque. For the median, values are pooled in bins whose width
is a power of two, and so nest. The squared deviations so far, over the most weight that a cell can
have, are a lower bound on its variance. So no bin is ever wider than `MEDIAN_ERROR` allows.
"""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, compiled, plain

#: In standard deviations of the cell's own values. Half of it would take twice the memory.
MEDIAN_ERROR = 0.01


class BinnedColumn(NamedTuple):
    """One column in m cells."""

    moments: Array  # (m, 4) the values' weight, mean and squared deviations; the squared weights
    stops: Array  # (m + 1,) where each cell's bins start and stop
    values: Array  # the mean of each bin, ascending within a cell
    weights: Array


def bin_column(stops: Array, values: Array, weights: Array, limits: Array) -> BinnedColumn:
    """Sum up ``values`` (n,) that are in the order of their cells, leaving out any NaN.

    ``limits`` (m,) are the most weight that each cell can come to.
    """
    stops, rows = _finite_ascending(plain(stops, np.int64), plain(values))
    given = plain(values[rows]), plain(weights[rows])
    runs = np.c_[stops[:-1], stops[1:]]
    return _pooled(_moments(stops, *given), np.arange(len(stops)), runs, *given, limits)


def merge_binned(parts: list[BinnedColumn], cells: Array, limits: Array) -> BinnedColumn:
    """``cells`` says for those of all ``parts`` in turn which of the m ``limits`` is theirs."""
    weights, means, squares, repeats = np.concatenate([part.moments for part in parts]).T
    order = np.lexsort((-weights, cells))
    firsts = cells[order].searchsorted(np.arange(len(limits) + 1))
    # From the heaviest part's mean, so that a constant stays just that.
    totals, heaviest = np.bincount(cells, weights), means[order[firsts[:-1]]]
    mean = heaviest + np.bincount(cells, weights * (means - heaviest[cells])) / (totals + 1e-300)
    squares = np.bincount(cells, squares + weights * (means - mean[cells]) ** 2)
    starts = np.cumsum([0, *(len(part.values) for part in parts)])
    runs = [np.c_[p.stops[:-1], p.stops[1:]] + at for p, at in zip(parts, starts, strict=False)]
    values = np.concatenate([part.values for part in parts])
    weights = np.concatenate([part.weights for part in parts])
    moments = np.c_[totals, mean, squares, np.bincount(cells, repeats)]
    return _pooled(moments, firsts, np.concatenate(runs)[order], values, weights, limits)


def statistics_of(binned: BinnedColumn) -> tuple[Array, Array, Array]:
    """Return means, medians and standard deviations (m,), as of rows repeated by their weights.

    Bessel's correction takes off one row, or less where the weights are mostly below 1.
    """
    weights, means, squares, repeats = binned.moments.T
    with np.errstate(invalid="ignore", divide="ignore"):
        freedom = weights - np.minimum(repeats / weights, 1)
        deviations = np.where(freedom > 1e-12 * weights, np.sqrt(squares / freedom), np.nan)
    medians = _medians(plain(binned.stops, np.int64), plain(binned.values), plain(binned.weights))
    return np.where(weights > 0, means, np.nan), medians, deviations


def _pooled(
    moments: Array, firsts: Array, runs: Array, values: Array, weights: Array, limits: Array
) -> BinnedColumn:
    with np.errstate(divide="ignore"):
        sides = np.exp2(np.floor(np.log2(MEDIAN_ERROR * np.sqrt(moments[:, 2] / limits))))
    stops, *bins = _pool(plain(firsts, np.int64), plain(runs, np.int64), values, weights, sides)
    return BinnedColumn(moments, stops, *(part[: stops[-1]].copy() for part in bins))


@compiled
def _finite_ascending(stops: Array, values: Array) -> tuple[Array, Array]:
    """Return the cells' new stops, and the rows of each that are finite, by their value."""
    kept, rows = np.zeros_like(stops), np.empty(len(values), np.int64)
    for cell in range(len(stops) - 1):
        own = stops[cell] + np.flatnonzero(np.isfinite(values[stops[cell] : stops[cell + 1]]))
        kept[cell + 1] = kept[cell] + len(own)
        rows[kept[cell] : kept[cell + 1]] = own[np.argsort(values[own], kind="mergesort")]
    return kept, rows[: kept[-1]]


@compiled
def _moments(stops: Array, values: Array, weights: Array) -> Array:
    """Welford's recurrence, as West weights it; from the first value, or small steps round away."""
    moments = np.zeros((len(stops) - 1, 4))
    for cell in range(len(moments)):
        total = mean = squares = 0.0
        origin = values[stops[cell]] if stops[cell] < stops[cell + 1] else 0.0
        for row in range(stops[cell], stops[cell + 1]):
            way, before, total = values[row] - origin - mean, total, total + weights[row]
            mean += way * (weights[row] / total)
            squares += before * (weights[row] / total) * way * way
            moments[cell, 3] += weights[row] ** 2
        moments[cell, 0], moments[cell, 1], moments[cell, 2] = total, origin + mean, squares
    return moments


@compiled
def _pool(
    firsts: Array, runs: Array, values: Array, weights: Array, sides: Array
) -> tuple[Array, Array, Array]:
    """Merge each cell's ascending ``runs`` (r, 2), which start at its place in ``firsts``."""
    stops, means, masses = (
        np.zeros(len(firsts), np.int64),
        np.empty_like(values),
        np.empty_like(values),
    )
    heads, end = runs[:, 0].copy(), 0
    for cell in range(len(sides)):
        last = np.nan
        while True:
            lowest, value = -1, np.inf
            for run in range(firsts[cell], firsts[cell + 1]):
                if heads[run] < runs[run, 1] and values[heads[run]] < value:
                    lowest, value = run, values[heads[run]]
            if lowest < 0:
                break
            weight = weights[heads[lowest]]
            heads[lowest] += 1
            name = np.floor(value / sides[cell]) if sides[cell] > 0 else value
            if name == last:
                masses[end - 1] += weight
                means[end - 1] += (value - means[end - 1]) * (weight / masses[end - 1])
            else:
                means[end], masses[end], last, end = value, weight, name, end + 1
        stops[cell + 1] = end
    return stops, means, masses


@compiled
def _medians(stops: Array, values: Array, weights: Array) -> Array:
    """Where just half of the weight lies below a gap, the median is in its middle."""
    medians = np.full(len(stops) - 1, np.nan)
    for cell in range(len(medians)):
        half, passed = weights[stops[cell] : stops[cell + 1]].sum() / 2, 0.0
        for k in range(stops[cell], stops[cell + 1]):
            passed += weights[k]
            if passed >= half * (1 - 1e-12):
                is_tied = passed <= half * (1 + 1e-12)
                medians[cell] = (values[k] + values[k + 1]) / 2 if is_tied else values[k]
                break
    return medians
