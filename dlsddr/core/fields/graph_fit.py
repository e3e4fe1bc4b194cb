"""From the joined microclusters of a graph to a field, its tree of peaks, and its background."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Reach
from dlsddr.core.fields.graph_clusters import MICROCLUSTER_SPREAD, microcluster_fits
from dlsddr.core.fields.microclusters import MicroclusterField
from dlsddr.core.graph.agglomeration import Joined, gather_microclusters
from dlsddr.core.graph.bottlenecks import least_significance
from dlsddr.core.graph.hierarchy import join_clusters
from dlsddr.core.graph.links import group_means, links_between, links_within
from dlsddr.core.jit import Array
from dlsddr.core.modes.background import Background
from dlsddr.core.modes.basins import best_of_each
from dlsddr.core.modes.even_background import likeliest_floor, storey_share
from dlsddr.core.modes.ranks import height_quantiles
from dlsddr.core.modes.tree import Tree, connect, join
from dlsddr.core.sample.neighbours import half_squares
from dlsddr.core.sample.observations import Observations

# The probes of the background. More only cost time.
_SHUFFLED_ROWS = 2000
# Set on vectors of faces among strangers. So large a share of the rows is taken to belong to
# clusters, which the axes follow; with more, strangers pass for members.
_USUAL_ROWS = 0.25
# Rows were gathered for being close, so only a cluster with most of them above the floor stands
# out. Its background is then taken as this share of it.
_BACKGROUND_SHARE = 1e-2
# A row is alone in its microcluster if the others have less than this share of its weight.
_ALONE = 1e-3


class GraphFit(NamedTuple):
    field: MicroclusterField
    reach: Reach
    microcluster_peaks: Array  # (S,)
    tree: Tree
    background: Background
    steps: int  # of the longest climb


def describe_clusters(
    rows: Observations,
    left_out: Array,
    links: csr_array,
    joined: Joined,
    min_size: float,
    options: AscentOptions,
    rng: np.random.Generator,
) -> GraphFit:
    """Turn the ``joined`` microclusters of the ``rows`` into a field, its tree, and its background.

    ``left_out`` (n,) is each row's squared length beyond the working axes.
    """
    count, least = len(joined.distinctness), least_significance(len(rows))
    sizes = np.bincount(joined.microclusters, rows.weights, count)
    pairs, significance, gaps, sags = _valleys(rows, links, joined)
    stays = (sags > 1) & (join(pairs, sizes).smaller_sizes >= max(min_size, 1e-300))
    peaks: Array = np.unique(connect(pairs[~stays], count), return_inverse=True)[1]
    pairs, significance, gaps, sags = (of[stays][::-1] for of in (pairs, significance, gaps, sags))
    clusters = connect(peaks[pairs[significance <= least]], peaks.max() + 1)

    # Rows have moved, and the first microclusters have grown too large to follow the borders.
    field, microclusters, squares = _fit_field(
        rows, links_within(links, peaks[joined.microclusters])
    )
    microcluster_peaks: Array = np.empty(field.n_parts, np.int32)
    microcluster_peaks[microclusters] = peaks[joined.microclusters]
    places, steps = _climb(field, microcluster_peaks, clusters, options)
    down = np.argsort(-(tops := field.log_density(places)), kind="stable")
    ranks, tops = np.argsort(down).astype(np.int32), tops[down]
    peaks, microcluster_peaks = ranks[peaks], ranks[microcluster_peaks]
    places, lower = places[down], tops[peaks[pairs]].min(axis=1)
    # Within a cluster the straight way may leave its rows, so the links give the depth there.
    halfway = np.minimum(field.log_density(places[peaks[pairs]].mean(axis=1)), lower)
    saddles = np.where(sags < np.inf, lower - np.log(sags), halfway)
    listed = peaks[pairs], saddles, significance.clip(0), least
    tree = Tree(places, tops, np.bincount(peaks, sizes), *listed, np.arange(len(tops)), gaps)

    field = field._replace(left_out=float(np.quantile(left_out, _USUAL_ROWS)))
    fits = microcluster_fits(squares, rows.points, excess := field.excess(left_out))
    floor = _floor(field, rows.points, fits, rng)
    masses = np.bincount(
        microcluster_peaks[microclusters], rows.weights * (fits > floor), len(tops)
    )
    expected = np.where(2 * masses > tree.sizes, _BACKGROUND_SHARE, 1) * masses
    # A row is scored by the microcluster that it is part of, and so is ranked by that.
    fits = microcluster_fits(
        2 * half_squares(rows.points - field.means[microclusters]), rows.points, excess
    )
    owners = microcluster_peaks[microclusters]
    usual = np.bincount(owners, fits) / np.bincount(owners)
    quantiles = height_quantiles(usual, 1, owners, fits, rows.weights)
    background = Background(floor, masses, expected, None, quantiles)
    return GraphFit(field, EVERYWHERE, microcluster_peaks, tree, background, steps)


def _fit_field(rows: Observations, links: csr_array) -> tuple[MicroclusterField, Array, Array]:
    """Also return each row's microcluster, and its squared distance from the others there."""
    microclusters = gather_microclusters(links)
    means, sizes = (
        group_means(rows.points, rows.weights, microclusters),
        np.bincount(microclusters, rows.weights),
    )
    others = 1 - rows.weights / sizes[microclusters]
    squares = 2 * half_squares(rows.points - means[microclusters]) / others.clip(_ALONE) ** 2
    squares[others < _ALONE] = 2 * rows.points.shape[1]  # as far as any two rows
    return (
        MicroclusterField(means, sizes, float(np.median(squares)) / MICROCLUSTER_SPREAD + 1e-12),
        microclusters,
        squares,
    )


def _floor(field: MicroclusterField, points: Array, fits: Array, rng: np.random.Generator) -> float:
    """The background is what the rows would be with no structure: each axis shuffled by itself."""
    shuffled = rng.permuted(points[:_SHUFFLED_ROWS], axis=0)
    heights = [scores.max(axis=1) + term for _, scores, term in field.log_kernels(shuffled)]
    probes = microcluster_fits(-2 * field.variance * np.concatenate(heights), shuffled)
    found = probes, fits, np.full(len(fits), 1 / len(fits))
    return likeliest_floor(*found, storey_share(*found))


def _valleys(rows: Observations, links: csr_array, joined: Joined) -> tuple[Array, ...]:
    """Return the pairs of microclusters that join all, the least distinct first.

    Also return each one's significance and gap, and its sag, which is infinite between clusters.
    """
    leaders = connect(joined.pairs, len(joined.distinctness))
    names, clusters = np.unique(leaders[joined.microclusters], return_inverse=True)
    between = links_between(links, clusters, len(names)).toarray()
    upper, gaps = join_clusters(between, group_means(rows.points, rows.weights, clusters))
    # A group whose rows have all left is no cluster.
    emptied = np.setdiff1d(leaders, names)
    order = np.argsort(joined.significance, kind="stable")
    pairs = np.r_[np.c_[emptied, 0 * emptied + names[0]], joined.pairs[order], names[upper]]
    outer = joined.distinctness[names[upper]].max(axis=1)
    significance = np.r_[0 * emptied, joined.significance[order], outer]
    sags = np.r_[0 * emptied, joined.sags[order], np.inf * outer]
    return pairs, significance, np.r_[np.zeros(len(pairs) - len(gaps)), gaps], sags


def _climb(
    field: MicroclusterField, peaks: Array, clusters: Array, options: AscentOptions
) -> tuple[Array, int]:
    """Return the place (T, R) of each of the microclusters' ``peaks`` (S,), and the longest climb.

    A peak climbs on its own kernels, and the highest of each of the ``clusters`` (T,) on all
    of that cluster's. No cluster can thus draw another's mode to itself.
    """
    places, steps = _tops(field, peaks, options)
    heights = field.log_density(places)
    leaders = best_of_each(clusters, heights, 1)
    tops, more = _tops(field, np.unique(clusters, return_inverse=True)[1][peaks], options)
    is_higher = field.log_density(tops) > heights[leaders]
    places[leaders[is_higher]] = tops[is_higher]
    return places, max(steps, more)


def _tops(field: MicroclusterField, groups: Array, options: AscentOptions) -> tuple[Array, int]:
    """Climb from the mean of each of the microclusters' ``groups`` (S,), on its own kernels."""
    places, steps = group_means(field.means, field.weights, groups).astype(np.float64), 1
    for group in np.flatnonzero(np.bincount(groups) > 1):
        own = groups == group
        ascent = MicroclusterField(field.means[own], field.weights[own], field.variance).move(
            places[group, None], options
        )
        places[group], steps = ascent.ends[0], max(steps, int(ascent.steps[0]))
    return places, steps
