"""Flood a landscape from the top, and measure how surely both sides of each pass stand above it.

There is one measure. Rows are counted on a side and in the valley, and `rise` is the root of twice
the log-likelihood that would be lost if both had one density. It is in standard errors, and grows
with the rows, with the depth, and with the width of an empty gap.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dlsddr.core.jit import Array, inlined, kernel, plain
from dlsddr.core.mixture.student import Mixture
from dlsddr.core.modes.tree import Tree, connect, join, root

# Kernels that tile a flat density leave ripples, deeper with every direction that they tile.
_RIPPLE_PER_DIRECTION = 0.35
_MOST_DIRECTIONS = 5.0
# A pass with less depth than this lies between two names of one peak.
_NO_DEPTH = 1e-3
_VALLEY_ROWS, _MOST_VALLEYS, _ROUGHEST, _MARGIN = 4.0, 4.0, 4.0, 2.0


class Landscape(NamedTuple):
    """Peaks, and the kernels or pieces whose means climb to them."""

    peaks: Array  # (B, D)
    peak_heights: Array  # (B,)
    sizes: Array  # (B,)
    basins: Array  # (K,) the peak of each, or -1
    heights: Array  # (K,) at its mean
    weights: Array  # (K,)


class Passes(NamedTuple):
    pairs: Array  # (E, 2) basins
    heights: Array  # (E,) the lowest point of a real path between them
    levels: Array  # (E,) the log density that the rows give the valley
    rows: Array  # (E,) how many that rests on, at least 1
    rises: Array  # (E, 2) of the rows just beside it, if they were counted


@inlined
def rise(side_rows: float, valley_rows: float, ratio: float) -> float:
    """Return how surely a side is denser than a valley, if it seems ``ratio`` times as dense."""
    if not (ratio > 1 and side_rows > 0):
        return 0.0
    total = side_rows + valley_rows
    lost = total * np.log((side_rows + valley_rows * ratio) / total) - valley_rows * np.log(ratio)
    return np.sqrt(max(2 * lost, 0.0))


def flood(land: Landscape, passes: Passes, ripple: float, min_size: float) -> Tree:
    """Build the tree, whose ``owners`` are the peak in it of each of the landscape's.

    The model's own heights are trusted only beyond its ``ripple``.
    """
    rank = np.argsort(-land.peak_heights, kind="stable")
    names, tops, sizes = np.argsort(rank), land.peak_heights[rank], land.sizes[rank]
    down = np.argsort(-land.heights)
    down, order = down[land.basins[down] >= 0], np.argsort(-passes.levels, kind="stable")
    parts = names[land.basins[down]], land.heights[down], land.weights[down]
    pairs = names[passes.pairs[order]]
    valleys = pairs, passes.levels[order], passes.rows[order], passes.rises[order]
    significance, lower = _flood(parts, plain(tops), sizes.astype(np.float64), valleys, ripple)
    spanning = np.flatnonzero(lower >= 0)
    heights = np.minimum(passes.heights[order], tops[lower])
    depths = tops[lower] - heights
    spanning = spanning[np.lexsort((depths[spanning], significance[spanning]))]
    # A pass that would part too few rows at its own level of the tree is closed for good.
    stays = join(pairs[spanning], sizes).smaller_sizes >= min_size
    stays &= (depths[spanning] > _NO_DEPTH) | (significance[spanning] > 0)
    kept, owners = np.unique(connect(pairs[spanning[~stays]], len(tops)), return_inverse=True)
    spanning = spanning[stays][::-1]
    least = least_significance(significance[spanning], _tries(significance[spanning], sizes.sum()))
    return Tree(
        *(land.peaks[rank[kept]], tops[kept], np.bincount(owners, sizes)),
        *(owners[pairs[spanning]], heights[spanning], significance[spanning]),
        *(least, owners[names]),
    )


def _tries(descending: Array, n_rows: float) -> Array:
    """Return how many chances each pass has had, as the lesser ones show how rough the model is."""
    ranks, roughness = np.arange(1, len(descending) + 1), np.minimum(descending**2, _ROUGHEST)
    lesser = roughness.sum() - np.cumsum(roughness)
    # Each pass is itself the best of the few valleys that its rows have room for.
    valleys = np.clip(n_rows / _VALLEY_ROWS, 1, _MOST_VALLEYS)
    return valleys * ranks * (1 + lesser / ranks) ** 1.5 if len(ranks) else np.array([valleys])


def least_significance(descending: Array, tries: Array | float) -> float:
    """Return the rise that chance explains, which many sure ones lower (Benjamini and Hochberg).

    The r-th highest of so many ``tries`` by chance is near the root of 2 log(tries / r).
    """
    ranks = np.arange(1, max(len(descending), 1) + 1)
    bounds = np.sqrt(2 * np.log(np.maximum(tries / ranks, 1)) + _MARGIN)
    passing = np.flatnonzero(descending > bounds[: len(descending)])
    return float(bounds[passing.max(initial=0)])


def tiling_ripple(base: Mixture) -> float:
    """Return the ripples' depth, from a soft count of the directions that the kernels tile."""
    shares = kernel_shares(base)
    # Kernels on far outliers would otherwise make every direction count.
    near = shares / (1 + np.mean(base.means**2, axis=1) / 4) ** 2
    spread = np.atleast_2d(np.cov(base.means.T, aweights=near, ddof=0))
    between = np.linalg.eigvalsh(base.whiteners @ spread @ base.whiteners.transpose(0, 2, 1))
    directions = shares @ (1 - 1 / (1 + np.abs(between))).sum(axis=1)
    return float(_RIPPLE_PER_DIRECTION * np.clip(directions, 1.0, _MOST_DIRECTIONS))


def kernel_shares(base: Mixture) -> Array:
    return softmax(base.log_peaks - np.log(np.einsum("kaa->ka", base.whiteners)).sum(axis=1))


@kernel
def _flood(
    parts: tuple, tops: Array, sizes: Array, valleys: tuple, ripple: float
) -> tuple[Array, Array]:
    """Return each pass's significance, and the top of the island that ends there, or -1."""
    (basins, heights, weights), (pairs, levels, rows, rises) = parts, valleys
    islands, risen, usual = np.arange(len(tops)), 0, sizes.mean()
    # Of each island: its rows, and its volume times the density at its top.
    masses, volumes = np.zeros(len(tops)), np.zeros(len(tops))
    significance, lower = np.full(len(pairs), np.inf), np.full(len(pairs), -1)
    for e in range(len(pairs)):
        while risen < len(heights) and heights[risen] > levels[e] + ripple:
            island = root(islands, basins[risen])
            masses[island] += weights[risen]
            volumes[island] += weights[risen] * np.exp(min(tops[island] - heights[risen], 600.0))
            risen += 1
        one, two = root(islands, pairs[e, 0]), root(islands, pairs[e, 1])
        if one == two:
            continue
        for side, island in enumerate((one, two)):
            ratio = np.exp(min(tops[island] - levels[e] - ripple, 600.0)) * masses[island]
            whole = rise(masses[island], rows[e], ratio / (volumes[island] + 1e-300))
            significance[e] = min(significance[e], max(whole, rises[e, side]))
        # A side far smaller than the usual basin is the best of so many more chance clumps.
        places = max(usual / (min(sizes[one], sizes[two]) + 1), 1.0)
        significance[e] = np.sqrt(max(significance[e] ** 2 - 2 * np.log(places), 0.0))
        high, lower[e] = min(one, two), max(one, two)
        islands[lower[e]] = high
        sizes[high] += sizes[lower[e]]
        masses[high] += masses[lower[e]]
        volumes[high] += volumes[lower[e]] * np.exp(min(tops[high] - tops[lower[e]], 600.0))
    return significance, lower
