"""Join the basins in a tree of saddles, and say how significant each is."""

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.ascent.field import Fit
from dlsddr.core.jit import Array
from dlsddr.core.modes.basins import Sampled, Watershed, basins_of, rows_or_sites
from dlsddr.core.modes.manifolds import (
    PATCH,
    PROBES,
    link_on_manifolds,
    link_on_thick_manifolds,
    patches_at,
)
from dlsddr.core.modes.saddles import Saddles
from dlsddr.core.modes.significance import least_significance
from dlsddr.core.modes.tree import Tree, connect, join, separations
from dlsddr.core.modes.valleys import measure_valleys
from dlsddr.core.sample.observations import Observations

# In log density, above the tolerance of a climb. A shallower saddle joins two names of one peak.
_NO_DEPTH = 1e-3
# In the columns' own spreads. Rows further apart are outliers; less would cut off real tails.
_OUTLIER_SPACING = 100.0
# Limits of time: the saddles, and the other rows, at which a quick look for a manifold is taken.
_FIRST_SADDLES, _FIRST_ROWS = 1024, 128


def merge_tree(
    fit: Fit, watershed: Watershed, saddles: Saddles, observed: Observations, min_size: float
) -> Tree:
    """Build the tree, whose ``owners`` are the peak in it of each basin.

    The ``saddles`` are the `spanning_saddles`, and ``observed`` is a sample of the rows.
    """
    rank = np.argsort(-watershed.peaks.heights, kind="stable")
    names, tops, sizes = np.argsort(rank), watershed.peaks.heights[rank], watershed.sizes[rank]
    sample = Sampled(fit, watershed, observed)
    heights, significance = measure_valleys(fit, watershed, saddles, sample)
    links, places = _manifold_links(fit, watershed, saddles, significance, sample)
    pairs = names[np.r_[saddles.pairs, links]]
    heights = np.r_[heights, fit.field.log_density(places)]
    significance = np.r_[significance, np.zeros(len(links))]
    order = np.lexsort((-heights, significance))
    joins = join(pairs[order], sizes)
    order = order[joins.higher != joins.lower]
    down = order[np.argsort(-heights[order], kind="stable")]
    lower = np.zeros(len(pairs), int)
    lower[down] = join(pairs[down], sizes).lower
    depths = (tops[lower] - heights).clip(0)
    least = least_significance(np.sort(significance[order])[::-1])
    if fit.gap_height is not None:  # however few the rows on either side
        significance = np.maximum(
            significance, np.nextafter(least, np.inf) * (saddles.heights < fit.gap_height)
        )
    order = order[np.lexsort((depths[order], significance[order]))]
    # A saddle that would part too few rows at its own level of the tree is closed for good.
    stays = join(pairs[order], sizes).smaller_sizes >= min_size
    stays &= (depths[order] > _NO_DEPTH) | (significance[order] > 0)
    stays &= tops[lower[order]] >= _lowest_height(watershed)
    kept, owners = np.unique(connect(pairs[order[~stays]], len(tops)), return_inverse=True)
    order = order[stays][::-1]
    peaks = watershed.peaks.places[rank[kept]], tops[kept], np.bincount(owners, sizes)
    listed = owners[pairs[order]], (tops[lower] - depths)[order], significance[order]
    tree = Tree(*peaks, *listed, least, owners[names])
    # Of the significant saddles, the widest and emptiest come first.
    order = np.argsort(-np.where(listed[2] > least, separations(tree), -np.inf), kind="stable")
    pairs, heights, significance = (part[order] for part in listed)
    return tree._replace(pairs=pairs, saddles=heights, significance=significance)


def _manifold_links(
    fit: Fit, watershed: Watershed, saddles: Saddles, significance: Array, sample: Sampled
) -> tuple[Array, Array]:
    """Return the basins (E, 2) that thin figures join, and where."""
    points, doubtful = sample.rows.points, saddles.places[significance > 0]
    if fit.curves:
        return basins_of(fit, watershed, fit.curves[0]), fit.curves[1]
    # A manifold may cross any gap, which a bandwidth forbids.
    if (
        fit.gap_height is not None
        or not len(doubtful)
        or len(points) < PATCH
        or points.shape[1] < 2
    ):
        return np.empty((0, 2), int), doubtful[:0]
    pairs, places = _thin_manifold_links(fit, watershed, doubtful, sample.rows, sample.index)
    is_closed = significance <= least_significance(np.sort(significance)[::-1])
    clusters = connect(np.r_[pairs, saddles.pairs[is_closed]], len(watershed.sizes))
    links = link_on_thick_manifolds(
        fit.space, sample.index, points, np.r_[clusters, -1][sample.basins]
    )
    return np.r_[pairs, sample.basins[links]], np.r_[places, points[links[:, 0]]]


def _thin_manifold_links(
    fit: Fit, watershed: Watershed, doubtful: Array, observed: Observations, index: KDTree
) -> tuple[Array, Array]:
    points, none = observed.points, (np.empty((0, 2), int), doubtful[:0])
    first = np.r_[index.query(doubtful[:_FIRST_SADDLES], eps=1)[1], : min(len(points), _FIRST_ROWS)]
    if not patches_at(index, first)[2].any():
        return none
    parts, points, _ = rows_or_sites(fit, observed)
    index = index if points is observed.points else fit.space.kd_tree(points)
    spread = np.arange(0, len(points), len(points) // PROBES + 1)
    probes = np.union1d(spread, index.query(doubtful)[1])
    pairs, between = link_on_manifolds(
        index, basins_of(fit, watershed, parts), probes, len(watershed.sizes)
    )
    return pairs, points[between]


def peaks_of_parts(tree: Tree, fit: Fit, watershed: Watershed) -> tuple[Tree, Array]:
    """Return the tree with each peak as its own owner, and the peak of each part of the field."""
    peaks = np.full(fit.field.n_parts, -1, np.int32)
    lowest = _lowest_height(watershed)
    peaks[fit.sites.numbers] = np.where(
        watershed.heights >= lowest, tree.owners[watershed.basins], -1
    )
    peaks[watershed.peaks.names] = np.where(watershed.peaks.heights >= lowest, tree.owners, -1)
    return tree._replace(owners=np.arange(len(tree.peaks))), peaks


def _lowest_height(watershed: Watershed) -> float:
    """Return the log density below which rows are outliers."""
    return min(-watershed.peaks.places.shape[1] * np.log(_OUTLIER_SPACING), watershed.heights.max())
