"""The clusters of a wide table: found on its graph, and carried to any row by the nearest site."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import expit

from dlsddr.core.ascent.field import Motion
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.fields.sites import SiteField
from dlsddr.core.graph.agglomeration import Joined, gather_sites
from dlsddr.core.graph.bottlenecks import LEAST_SIGNIFICANCE
from dlsddr.core.graph.hierarchy import join_clusters
from dlsddr.core.graph.links import links_between, links_within, members
from dlsddr.core.jit import Array
from dlsddr.core.modes.background import Background
from dlsddr.core.modes.basins import best_of_each
from dlsddr.core.modes.clusters import Answers, Asked, Clusters
from dlsddr.core.modes.tree import Tree, connect, join
from dlsddr.core.sample.neighbours import half_squares
from dlsddr.core.sample.observations import Observations

# The usual squared distance of a row from its site, in the kernels' variances. The true one, the
# number of axes, would make every site a peak.
_SITE_SPREAD = 6.0
# The same for membership, which the true number would make 1 for every row.
_SHARPNESS = 16.0
# In the rows' usual distance from their mean. Beyond this a row is out of reach.
_FARTHEST = 30.0
_SHUFFLED_ROWS = 2000


class GraphClusters(Clusters):
    """Its field is a `SiteField`, whose parts are the sites."""

    field: SiteField  # type: ignore[assignment]

    def answer(self, motion: Motion, asked: Asked, points: Array) -> Answers:
        owners, count = self.part_labels, len(points)
        labels, heights, leads = np.empty(count, np.int32), *np.empty((2, count), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # such rows are out of reach
            for some, scores, term in self.field.log_kernels(points):
                nearest = scores.argmax(axis=1)
                best = scores[np.arange(len(scores)), nearest]
                labels[some], heights[some] = owners[nearest], best + term
                if asked.with_membership:
                    np.putmask(scores, labels[some, None] == owners, -np.inf)
                    leads[some] = best - scores.max(axis=1)
            is_within, heights = (
                is_in_reach(points),
                _fits(-2 * self.field.variance * heights, points),
            )
        floors = np.full(count, -np.inf) if asked.limits is None else asked.limits[labels]
        status = np.where(heights < floors, Status.BACKGROUND, Status.CONVERGED).astype(np.int8)
        status[~is_within] = Status.OUT_OF_REACH
        labels[status != Status.CONVERGED] = -1
        found: Answers = {"label": labels, "status": status}
        if asked.with_membership:
            rows, found["membership"] = labels >= 0, np.zeros(count, np.float32)
            rises = heights[rows] - floors[rows].clip(asked.floor)
            found["membership"][rows] = expit(leads[rows] * (_SHARPNESS / _SITE_SPREAD)) * expit(
                rises
            )
        return found

    def outlines(self) -> tuple[Array, Array]:
        means, weights, variance = self.field
        size, owners = means.shape[1], self.part_labels
        within, found = _SITE_SPREAD * variance / size, np.empty((len(self.modes), 2, size))
        middles = _means(Observations(means, weights, np.zeros(0)), owners, len(self.modes))[0]
        for label, middle in enumerate(middles):
            own = owners == label
            offsets = (means[own] - middle) * np.sqrt(weights[own] / weights[own].sum())[:, None]
            # A cluster of one site has no axes but the table's.
            rows = np.vstack([offsets, 1e-3 * np.sqrt(within) * np.eye(2, size) * [[2], [1]]])
            _, spreads, axes = np.linalg.svd(rows, full_matrices=False)
            found[label] = axes[:2] / np.sqrt(spreads[:2, None] ** 2 + within)
        return middles, found


def is_in_reach(points: Array) -> Array:
    """Mark the working ``points`` (n, R) that are not wild. Their usual squared length is R."""
    return half_squares(points) < _FARTHEST**2 * points.shape[1] / 2


def _fits(squares: Array, points: Array) -> Array:
    """Return how well sites at these squared distances explain ``points`` (n, R), as log odds.

    It is the share of a row's squared length that is left, so a long row is not worse for that.
    """
    return -2 * _SHARPNESS * squares / np.maximum(2 * half_squares(points), points.shape[1])


class Found(NamedTuple):
    field: SiteField
    reach: Reach
    site_peaks: Array  # (S,)
    tree: Tree
    background: Background
    steps: int  # of the longest climb


def describe_clusters(
    rows: Observations,
    links: csr_array,
    joined: Joined,
    min_size: float,
    motion: Motion,
    rng: np.random.Generator,
) -> Found:
    """Turn the ``joined`` sites of the ``rows`` into a field, its tree, and its background."""
    count = len(joined.distinctness)
    middles, sizes = _means(rows, joined.sites, count)
    pairs, significance, gaps, stays = _valleys(rows, links, joined)
    stays &= join(pairs, sizes).smaller_sizes >= max(min_size, 1e-300)
    peaks: Array = np.unique(connect(pairs[~stays], count), return_inverse=True)[1]
    pairs, significance, gaps = (of[stays][::-1] for of in (pairs, significance, gaps))
    clusters = connect(peaks[pairs[significance <= LEAST_SIGNIFICANCE]], peaks.max() + 1)

    # Rows have moved, and the first sites have grown too large to follow the borders.
    field, sites, squares = _fit_field(rows, links_within(links, peaks[joined.sites]))
    site_peaks: Array = np.empty(field.n_parts, np.int32)
    site_peaks[sites] = peaks[joined.sites]
    places, steps = _climb(field, site_peaks, clusters, motion)
    down = np.argsort(-(tops := field.log_density(places)), kind="stable")
    ranks, tops = np.argsort(down).astype(np.int32), tops[down]
    peaks, site_peaks = ranks[peaks], ranks[site_peaks]
    saddles = np.minimum(field.log_density(middles[pairs].mean(1)), tops[peaks[pairs]].min(1))
    listed = peaks[pairs], saddles, significance.clip(0), LEAST_SIGNIFICANCE
    tree = Tree(places[down], tops, np.bincount(peaks, sizes), *listed, np.arange(len(tops)), gaps)

    fits = _fits(squares, rows.points)
    floor = _floor(field, rows.points, fits, rng)
    masses = np.bincount(site_peaks[sites], rows.weights * (fits > floor), len(tops))
    # Rows were gathered for being close, so only a cluster with most of its rows above it counts.
    background = Background(floor, masses, np.where(2 * masses > tree.sizes, 1e-2, 1) * masses)
    return Found(field, EVERYWHERE, site_peaks, tree, background, steps)


def _fit_field(rows: Observations, links: csr_array) -> tuple[SiteField, Array, Array]:
    """Also return each row's site, and its squared distance from that site's other rows."""
    sites = gather_sites(links)
    means, sizes = _means(rows, sites, sites.max() + 1)
    others = 1 - rows.weights / sizes[sites]
    squares = 2 * half_squares(rows.points - means[sites]) / others.clip(1e-3) ** 2
    squares[others < 1e-3] = 2 * rows.points.shape[1]  # as far as any two rows
    return SiteField(means, sizes, float(np.median(squares)) / _SITE_SPREAD + 1e-12), sites, squares


def _floor(field: SiteField, points: Array, fits: Array, rng: np.random.Generator) -> float:
    """Return the fit below which a row is more likely background than not.

    The background is what the rows would be with no structure: each axis shuffled by itself. Its
    share is Storey's estimate, from the rows that fit worse than half of those.
    """
    shuffled = rng.permuted(points[:_SHUFFLED_ROWS], axis=0)
    heights = [scores.max(axis=1) + term for _, scores, term in field.log_kernels(shuffled)]
    ground = np.sort(_fits(-2 * field.variance * np.concatenate(heights), shuffled))
    below = np.searchsorted(np.sort(fits), ground) / len(fits)
    share = min(2 * below[len(ground) // 2], 1)
    gains = 2 * share * np.arange(1, len(ground) + 1) / len(ground) - below
    return float(ground[gains.argmax()])


def _means(rows: Observations, groups: Array, count: int) -> tuple[Array, Array]:
    sizes = np.bincount(groups, rows.weights, count)
    adds = members(groups, count).multiply((rows.weights / sizes[groups])[:, None])
    return adds.T.astype(np.float32) @ rows.points, sizes


def _valleys(rows: Observations, links: csr_array, joined: Joined) -> tuple[Array, ...]:
    """Return the pairs of sites that join all, the least distinct first.

    Also return each one's significance and gap, and whether there is a dip at all.
    """
    leaders = connect(joined.pairs, len(joined.distinctness))
    names, clusters = np.unique(leaders[joined.sites], return_inverse=True)
    between = links_between(links, clusters, len(names)).toarray()
    upper, gaps = join_clusters(between, _means(rows, clusters, len(names))[0])
    # A group whose rows have all left is no cluster.
    emptied = np.setdiff1d(leaders, names)
    order = np.argsort(joined.significance, kind="stable")
    pairs = np.r_[np.c_[emptied, 0 * emptied + names[0]], joined.pairs[order], names[upper]]
    outer = joined.distinctness[names[upper]].max(axis=1)
    significance = np.r_[0 * emptied, joined.significance[order], outer]
    has_dip = np.r_[emptied < 0, joined.sags[order] > 1, outer > 0]
    return pairs, significance, np.r_[np.zeros(len(pairs) - len(gaps)), gaps], has_dip


def _climb(field: SiteField, peaks: Array, clusters: Array, motion: Motion) -> tuple[Array, int]:
    """Return the place (T, R) of each of the sites' ``peaks`` (S,), and the longest climb.

    A peak climbs on its own sites' kernels; the highest of each of the ``clusters`` (T,) on all
    of that cluster's. No cluster can thus draw another's mode to itself.
    """
    places, steps = _tops(field, peaks, motion)
    heights = field.log_density(places)
    leaders = best_of_each(clusters, heights, 1)
    tops, more = _tops(field, np.unique(clusters, return_inverse=True)[1][peaks], motion)
    is_higher = field.log_density(tops) > heights[leaders]
    places[leaders[is_higher]] = tops[is_higher]
    return places, max(steps, more)


def _tops(field: SiteField, groups: Array, motion: Motion) -> tuple[Array, int]:
    """Climb from the mean of each of the sites' ``groups`` (S,), on its own kernels."""
    sites = Observations(field.means, field.weights, np.zeros(0))
    places, steps = _means(sites, groups, groups.max() + 1)[0].astype(np.float64), 1
    for group in np.flatnonzero(np.bincount(groups) > 1):
        own = groups == group
        ascent = SiteField(field.means[own], field.weights[own], field.variance).move(
            places[group, None], motion
        )
        places[group], steps = ascent.ends[0], max(steps, int(ascent.steps[0]))
    return places, steps
