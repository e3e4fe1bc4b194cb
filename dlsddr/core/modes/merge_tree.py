"""Join the basins at their saddles from the top down, and say how significant each saddle is."""

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.jit import Array, kernel, plain
from dlsddr.core.modes.basins import Landscape
from dlsddr.core.modes.significance import count_tests, least_significance, rise
from dlsddr.core.modes.tree import Tree, connect, join, root
from dlsddr.core.modes.valleys import Valleys
from dlsddr.core.sample.scaling import weighted_quantiles

# A saddle with less depth than this lies between two names of one peak.
_NO_DEPTH = 1e-3
# A site is a stray where rows lie this many of the columns' own spreads apart.
_STRAY_SPACING = 100.0


def merge_tree(land: Landscape, valleys: Valleys, ripple: float, min_size: float) -> Tree:
    """Build the tree, whose ``owners`` are the peak in it of each basin.

    The field's own heights are trusted only beyond its ``ripple``.
    """
    rank = np.argsort(-land.peaks.heights, kind="stable")
    names, tops, sizes = np.argsort(rank), land.peaks.heights[rank], land.sizes[rank]
    trusted = land.heights - np.broadcast_to(valleys.overshoots, len(tops))[land.basins]
    down, order = np.argsort(-trusted), np.argsort(-valleys.levels, kind="stable")
    sites = names[land.basins[down]], trusted[down], land.weights[down]
    pairs = names[valleys.pairs[order]]
    listed = pairs, valleys.levels[order], valleys.rows[order], valleys.rises[order], valleys.spent
    (usual,) = weighted_quantiles(sizes, sizes + 1e-300, [0.5])
    significance, lower = _merge(
        sites, plain(tops), sizes.astype(np.float64), listed, ripple, usual
    )
    spanning = np.flatnonzero(lower >= 0)
    heights = np.minimum(valleys.heights[order], tops[lower])
    depths = tops[lower] - heights
    spanning = spanning[np.lexsort((depths[spanning], significance[spanning]))]
    # A saddle that would part too few rows at its own level of the tree is closed for good.
    stays = join(pairs[spanning], sizes).smaller_sizes >= min_size
    stays &= (depths[spanning] > _NO_DEPTH) | (significance[spanning] > 0)
    stays &= tops[lower[spanning]] >= _lowest_height(land)
    kept, owners = np.unique(connect(pairs[spanning[~stays]], len(tops)), return_inverse=True)
    spanning = spanning[stays][::-1]
    significance = significance[spanning]
    return Tree(
        peaks=land.peaks.places[rank[kept]],
        heights=tops[kept],
        sizes=np.bincount(owners, sizes),
        pairs=owners[pairs[spanning]],
        saddles=heights[spanning],
        significance=significance,
        least_significance=least_significance(significance, count_tests(significance, sizes.sum())),
        owners=owners[names],
    )


def peaks_of_parts(tree: Tree, fit: Fit, land: Landscape) -> tuple[Tree, Array]:
    """Return the tree with each peak as its own owner, and the peak of each part of the field."""
    peaks = np.full(fit.field.n_parts, -1, np.int32)
    lowest = _lowest_height(land)
    peaks[fit.sites.numbers] = np.where(land.heights >= lowest, tree.owners[land.basins], -1)
    peaks[land.peaks.names] = np.where(land.peaks.heights >= lowest, tree.owners, -1)
    return tree._replace(owners=np.arange(len(tree.peaks))), peaks


def _lowest_height(land: Landscape) -> float:
    """Return the log density below which rows are strays."""
    return min(-land.peaks.places.shape[1] * np.log(_STRAY_SPACING), land.heights.max())


@kernel
def _merge(
    sites: tuple, tops: Array, sizes: Array, valleys: tuple, ripple: float, usual: float
) -> tuple[Array, Array]:
    """Return each saddle's significance, and the top of the branch that ends there, or -1."""
    (basins, heights, weights), (pairs, levels, rows, rises, spent) = sites, valleys
    branches, passed = np.arange(len(tops)), 0
    # Of each branch above the present level: its rows, and the sum of their log densities.
    masses, sums = np.zeros(len(tops)), np.zeros(len(tops))
    significance, lower = np.full(len(pairs), np.inf), np.full(len(pairs), -1)
    for e in range(len(pairs)):
        while passed < len(heights) and heights[passed] > levels[e] + ripple:
            branch = root(branches, basins[passed])
            masses[branch] += weights[passed]
            sums[branch] += weights[passed] * heights[passed]
            passed += 1
        one, two = root(branches, pairs[e, 0]), root(branches, pairs[e, 1])
        if one == two:
            continue
        for side, branch in enumerate((one, two)):
            above = sums[branch] / (masses[branch] + 1e-300) - levels[e] - ripple
            whole = rise(masses[branch] - spent, rows[e], np.exp(min(above, 600.0)))
            significance[e] = min(significance[e], max(whole, rises[e, side]))
        # A side far smaller than the usual basin is the best of so many more chance clumps.
        places = max(usual / (min(sizes[one], sizes[two]) + 1), 1.0)
        significance[e] = np.sqrt(max(significance[e] ** 2 - 3 * np.log(places), 0.0))
        high, lower[e] = min(one, two), max(one, two)
        branches[lower[e]] = high
        sizes[high] += sizes[lower[e]]
        masses[high] += masses[lower[e]]
        sums[high] += sums[lower[e]]
    return significance, lower
