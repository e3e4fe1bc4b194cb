"""Flood a landscape from the top, and keep a pass only if the rows on both sides stand above it.

The measure is the excess mass: the rows above the pass, less those that the pass's own density
would put in the same volume, over the standard error of that difference.
"""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, inlined, kernel, plain
from dlsddr.core.local.bins import MAX_FEATURES
from dlsddr.core.local.pieces import Pieces, unpack
from dlsddr.core.mixture.student import GAUSSIAN_DOF, build_mixture
from dlsddr.core.modes.basins import Landscape, Passes
from dlsddr.core.modes.depth import tiling_ripple

# Gaussians put in place of windows that a hard edge cuts stand about this much too high.
_OVERSHOOT = 0.15
_TILING_PIECES = 512
# In the columns' own spreads: a piece is a stray where rows lie this far apart, and so is a point
# that is this much further from every piece than a Gaussian's rows are from its mean.
_STRAY_SPACING, _STRAY_MARGIN = 100.0, 10.0


class Flooded(NamedTuple):
    labels: Array  # (K,) of each piece; -1 for strays
    modes: Array  # (C, D)
    depths: Array  # (C,)
    stray_distance: float
    longest_climb: int


def flood(pieces: Pieces, land: Landscape, passes: Passes, min_size: float) -> Flooded:
    """Join the basins into clusters."""
    weights, size, n_basins = pieces.weights, len(pieces.means), len(land.peaks)
    down, order = np.argsort(-land.heights), np.argsort(-passes.heights, kind="stable")
    pairs, heights = plain(passes.pairs[order], np.int64), passes.heights[order]
    # The highest of many chance bumps grows with the root of their logarithm.
    errors = 1 + np.sqrt(2 * np.log(n_basins + 7))
    rows = land.basins[down], land.heights[down], weights[down]
    sizes = np.bincount(land.basins, weights, n_basins)
    tests = _ripple(pieces), errors, float(min_size)
    leaders, depths = _flood(
        rows, plain(land.peak_heights), sizes, (pairs, heights, passes.rows[order]), tests
    )
    labels = np.where(land.heights > -size * np.log(_STRAY_SPACING), leaders[land.basins], -1)
    kept = np.unique(labels[labels >= 0])
    labels = np.where(labels >= 0, np.searchsorted(kept, labels), -1).astype(np.int32)
    reach = _STRAY_MARGIN + float(np.sqrt(size))
    return Flooded(labels, land.peaks[kept], depths[kept], reach, land.longest_climb)


def _ripple(pieces: Pieces) -> float:
    """Return how far the model itself may be off, in log density, however many rows it has."""
    if len(pieces.means) <= MAX_FEATURES:
        return _OVERSHOOT
    heaviest = np.argsort(-pieces.weights, kind="stable")[:_TILING_PIECES]
    means, precisions = unpack(pieces, heaviest)
    lumps = build_mixture(pieces.weights[heaviest], means, np.linalg.inv(precisions), GAUSSIAN_DOF)
    return tiling_ripple(lumps)


@inlined
def _root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@inlined
def _join(parents: Array, tops: Array, sizes: Array, one: int, two: int) -> tuple[int, int]:
    """Join two roots under the higher one; return it, and the lower."""
    high, low = (one, two) if (tops[one], one) > (tops[two], two) else (two, one)
    parents[low] = high
    sizes[high] += sizes[low]
    return high, low


@kernel
def _flood(
    rows: tuple, tops: Array, sizes: Array, passes: tuple, tests: tuple
) -> tuple[Array, Array]:
    """Return each basin's leader, its cluster's highest peak, and the leaders' depths."""
    (basins, levels, weights), (pairs, heights, pass_rows) = rows, passes
    ripple, errors, min_size = tests
    count, risen = len(tops), 0
    islands, clusters = np.arange(count), np.arange(count)
    # Of each island: its rows, and its volume times the density at its top.
    masses, volumes, real = np.zeros(count), np.zeros(count), np.zeros(count, np.bool_)
    borders = []
    for e in range(len(pairs)):
        while risen < len(levels) and levels[risen] > heights[e]:
            island = _root(islands, basins[risen])
            masses[island] += weights[risen]
            volumes[island] += weights[risen] * np.exp(min(tops[island] - levels[risen], 600.0))
            risen += 1
        one, two = _root(islands, pairs[e, 0]), _root(islands, pairs[e, 1])
        if one == two:
            continue
        for island in (one, two):
            expected = volumes[island] * np.exp(min(heights[e] + ripple - tops[island], 0.0))
            variance = masses[island] + expected**2 / pass_rows[e]
            real[island] |= masses[island] - expected > errors * np.sqrt(variance)
        first, second = _root(clusters, pairs[e, 0]), _root(clusters, pairs[e, 1])
        if real[one] and real[two]:
            borders.append(e)
        else:
            _join(clusters, tops, sizes, first, second)
        high, low = _join(islands, tops, masses, one, two)
        volumes[high] += volumes[low] * np.exp(min(tops[high] - tops[low], 600.0))
        real[high] |= real[low]
    for e in borders:  # size is judged last, on whole clusters
        first, second = _root(clusters, pairs[e, 0]), _root(clusters, pairs[e, 1])
        if min(sizes[first], sizes[second]) < min_size:
            _join(clusters, tops, sizes, first, second)
    leaders = np.array([_root(clusters, basin) for basin in range(count)])
    depths = np.full(count, np.inf)
    for e in borders:
        one, two = _root(clusters, pairs[e, 0]), _root(clusters, pairs[e, 1])
        if one != two:
            low = _join(clusters, tops, sizes, one, two)[1]
            depths[low] = tops[low] - heights[e]
    return leaders, depths
