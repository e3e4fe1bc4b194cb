"""Join the basins in a tree of saddles, and say how significant each is."""

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.ascent.field import Fit
from dlsddr.core.jit import Array
from dlsddr.core.modes.basins import Landscape, Sampled, basins_of, rows_or_sites
from dlsddr.core.modes.saddles import Saddles, highest_saddles
from dlsddr.core.modes.significance import least_significance
from dlsddr.core.modes.threads import PATCH, PROBES, find_thick_threads, find_threads, patches_at
from dlsddr.core.modes.tree import Tree, connect, join, separations
from dlsddr.core.modes.valleys import measure_valleys
from dlsddr.core.sample.observations import Observations

# A saddle with less depth than this lies between two names of one peak.
_NO_DEPTH = 1e-3
# A site is a stray where rows lie this many of the columns' own spreads apart.
_STRAY_SPACING = 100.0


def merge_tree(
    fit: Fit, land: Landscape, saddles: Saddles, observed: Observations, min_size: float
) -> Tree:
    """Build the tree, whose ``owners`` are the peak in it of each basin.

    ``observed`` is a sample of the rows.
    """
    rank = np.argsort(-land.peaks.heights, kind="stable")
    names, tops, sizes = np.argsort(rank), land.peaks.heights[rank], land.sizes[rank]
    saddles = highest_saddles(saddles, len(tops), 0)
    sample = Sampled(fit, land, observed)
    heights, significance = measure_valleys(fit, land, saddles, sample)
    threads, places = _threads(fit, land, saddles, significance, sample)
    pairs = names[np.r_[saddles.pairs, threads]]
    heights = np.r_[heights, fit.field.log_density(places)]
    significance = np.r_[significance, np.zeros(len(threads))]
    order = np.lexsort((-heights, significance))
    joins = join(pairs[order], sizes)
    order = order[joins.higher != joins.lower]
    down = order[np.argsort(-heights[order], kind="stable")]
    lower = np.zeros(len(pairs), int)
    lower[down] = join(pairs[down], sizes).lower
    depths = (tops[lower] - heights).clip(0)
    least = least_significance(np.sort(significance[order])[::-1])
    if fit.gap_height is not None:  # however few the rows on either side
        significance = np.maximum(significance, 1.001 * least * (saddles.heights < fit.gap_height))
    order = order[np.lexsort((depths[order], significance[order]))]
    # A saddle that would part too few rows at its own level of the tree is closed for good.
    stays = join(pairs[order], sizes).smaller_sizes >= min_size
    stays &= (depths[order] > _NO_DEPTH) | (significance[order] > 0)
    stays &= tops[lower[order]] >= _lowest_height(land)
    kept, owners = np.unique(connect(pairs[order[~stays]], len(tops)), return_inverse=True)
    order = order[stays][::-1]
    peaks = land.peaks.places[rank[kept]], tops[kept], np.bincount(owners, sizes)
    listed = owners[pairs[order]], (tops[lower] - depths)[order], significance[order]
    tree = Tree(*peaks, *listed, least, owners[names])
    # Of the significant saddles, the widest and emptiest come first.
    order = np.argsort(-np.where(listed[2] > least, separations(tree), -np.inf), kind="stable")
    pairs, heights, significance = (part[order] for part in listed)
    return tree._replace(pairs=pairs, saddles=heights, significance=significance)


def _threads(
    fit: Fit, land: Landscape, saddles: Saddles, significance: Array, sample: Sampled
) -> tuple[Array, Array]:
    """Return the basins (E, 2) that thin figures join, and where."""
    points, doubtful = sample.rows.points, saddles.places[significance > 0]
    if fit.curves:
        return basins_of(fit, land, fit.curves[0]), fit.curves[1]
    # A thread may cross any gap.
    if (
        fit.gap_height is not None
        or not len(doubtful)
        or len(points) < PATCH
        or points.shape[1] < 2
    ):
        return np.empty((0, 2), int), doubtful[:0]
    pairs, places = _thin_threads(fit, land, doubtful, sample.rows, sample.index)
    is_closed = significance <= least_significance(np.sort(significance)[::-1])
    clusters = connect(np.r_[pairs, saddles.pairs[is_closed]], len(land.sizes))
    links = find_thick_threads(fit.space, sample.index, points, np.r_[clusters, -1][sample.basins])
    return np.r_[pairs, sample.basins[links]], np.r_[places, points[links[:, 0]]]


def _thin_threads(
    fit: Fit, land: Landscape, doubtful: Array, observed: Observations, index: KDTree
) -> tuple[Array, Array]:
    points, none = observed.points, (np.empty((0, 2), int), doubtful[:0])
    first = np.r_[index.query(doubtful[:1024], eps=1)[1], np.arange(min(len(points), 128))]
    if not patches_at(index, first)[2].any():
        return none
    parts, points, _ = rows_or_sites(fit, observed)
    index = index if points is observed.points else fit.space.kd_tree(points)
    spread = np.arange(0, len(points), len(points) // PROBES + 1)
    probes = np.union1d(spread, index.query(doubtful)[1])
    pairs, between = find_threads(index, basins_of(fit, land, parts), probes, len(land.sizes))
    return pairs, points[between]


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
