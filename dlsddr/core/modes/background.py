"""Find the density of the even background, and the clusters that stand above it.

The ground is the rows' convex hull, or with over three columns their box. The background is what
its emptier part holds.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError
from scipy.special import expit, gammaln, logit

from dlsddr.core.ascent.field import Fit
from dlsddr.core.jit import Array
from dlsddr.core.modes.basins import rows_or_sites
from dlsddr.core.modes.ground import find_grounds
from dlsddr.core.modes.ranks import height_quantiles
from dlsddr.core.modes.significance import rises_of
from dlsddr.core.modes.tree import Cut, Level, Tree, cut_at, cut_tree, join, kept_saddles
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.observations import Observations

_ROWS, _PROBES, _EMPTIEST = 16_384, 4096, 1 / 3
# In the columns' own spreads. Wilder rows would make the ground mostly void.
_FARTHEST = 10.0
_MOST_HULL_FEATURES, _SLIGHT_STRETCH = 3, 0.1
# A row is background below this many times its density. Over two, as smoothing widens a cluster.
_RATIO = 2.5
# Chance clumps for each row: against the surest cluster, and once that shows there to be any.
_FIRST_TRIES, _LATER_TRIES, _ALIKE = 30.0, 0.015, 0.3
# What the ground's edge alone takes from the density of its emptiest part.
_EDGE_FALL = 1.5
# A cluster is the ground of one that stands on it, if it has this many times its volume.
_WIDER = 30.0
_SAME_GROUND = 2.0  # in log density, from a cluster's floor to its saddle


class Background(NamedTuple):
    floor: float  # the model's log density where a row is as likely background as not
    masses: Array  # (T,) of each peak of the tree, the rows above that ...
    expected: Array  # (T,) ... and how many the background puts in the same volume
    floors: Array | None = None  # (T,) each peak's own, on higher ground; format 2 has none
    quantiles: Array | None = None  # (T, Q) of the heights of each peak's rows; from format 4


def measure_background(
    fit: Fit, tree: Tree, owners: Array, observed: Observations, rng: np.random.Generator
) -> Background:
    """``owners`` (parts,) are the peak of each part of the field, or -1."""
    field, sites, space = fit.field, fit.sites, fit.space
    heights_at, log_total = field.log_density, np.log(sites.weights.sum())
    rows = observed.take(slice(_ROWS))
    is_tame = np.abs(rows.points).max(axis=1) < _FARTHEST
    rows = rows.take(is_tame) if is_tame.sum() > 1 else rows
    probes, inner, log_volume = _probe_ground(rows.points, space, rng)
    ground, heights = np.sort(heights_at(probes))[::-1], heights_at(rows.points)
    down = np.argsort(-heights)
    heights, weights = heights[down], (rows.weights * inner)[down] / rows.weights.sum()
    # The background's share of all rows, in two ways that can each only fall short of it.
    edge = ground[int((1 - _EMPTIEST) * len(ground))]
    even = (weights[heights <= edge].sum() + 1 / len(rows)) / np.mean(ground <= edge)
    if probes.shape[1] <= _MOST_HULL_FEATURES:
        log_spacing, thinning = _log_spacing(rows.points, probes, space)
        even = max(even, np.exp(log_volume - log_spacing) / len(rows)) / thinning
    if len(sites.weights) <= len(cut_tree(tree, Level()).leaders):
        # No component stands for a background, so there is as much of it as they leave unexplained.
        even = min(
            even, 2 * _unexplained(heights + log_volume - log_total, weights) + 1 / len(rows)
        )
    log_even = np.log(min(even, 1)) - log_volume + log_total
    # Where a wide component stands for the background, its own middle is higher than that.
    shares = np.searchsorted(-ground, -heights, "right") / len(ground)
    last = int(np.argmax(np.cumsum(weights) - 2 * even * shares))
    floor = max(log_even + np.log(_RATIO), heights[min(last + 1, len(heights) - 1)] - 1e-9)
    parts, points, weights = rows_or_sites(fit, observed)
    owners = np.r_[owners, -1][parts]
    owners, heights, weights = (of[owners >= 0] for of in (owners, heights_at(points), weights))
    floors = np.maximum(_local_floors(tree, floor, owners, heights, weights), floor)
    masses = weights * ((rises := heights - floors[owners]) > 0)
    expected = masses * np.exp(-rises.clip(0)) / _RATIO
    masses, expected = (np.bincount(owners, of, len(tree.peaks)) for of in (masses, expected))
    quantiles = height_quantiles(tree.heights, points.shape[1], owners, heights, weights)
    return Background(float(floor), masses, expected, floors, quantiles)


def _local_floors(tree: Tree, floor: float, owners: Array, heights: Array, weights: Array) -> Array:
    """Return the floor (T,) of each peak's cluster. That of others' ground is above its top."""
    cut = cut_tree(tree, Level())
    tops, size = tree.heights[cut.leaders], tree.peaks.shape[1]
    floors, volumes = find_grounds(tops, cut.labels[owners], heights, weights, size)
    guests, hosts = cut.labels[np.r_[tree.pairs, tree.pairs[:, ::-1]]].T
    saddles = np.tile(tree.saddles, 2)
    floors = np.maximum(floors, _shared_floors(tree, cut, floor, (owners, heights, weights)))
    is_ground = volumes[hosts] > volumes[guests] + np.log(_WIDER)
    is_ground &= np.abs(floors[guests] - saddles) < _SAME_GROUND
    # A cluster that shows no ground of its own shares that which leads to it from a neighbour.
    while (
        is_led := np.isneginf(floors[hosts]) & (np.abs(floors[guests] - saddles) < _SAME_GROUND)
    ).any():
        np.maximum.at(floors, hosts[is_led], floors[guests[is_led]])
    floors[hosts[is_ground]] = tops[hosts[is_ground]] + 1
    return floors[cut.labels]


def _shared_floors(tree: Tree, cut: Cut, floor: float, rows: tuple[Array, Array, Array]) -> Array:
    """Return the floors (C,) that show only in the rows of all clusters that hang together."""
    groups, (owners, heights, weights) = cut_at(tree, tree.saddles < floor), rows
    tops, size = tree.heights[groups.leaders], tree.peaks.shape[1]
    floors = find_grounds(tops, groups.labels[owners], heights, weights, size, only_dips=True)[0]
    sides, exits = cut.labels[tree.pairs], np.full(len(cut.leaders), -np.inf)
    is_border = sides[:, 0] != sides[:, 1]
    np.maximum.at(exits, sides[is_border], tree.saddles[is_border, None])
    # The highest must stand on that ground, and no other gets it across a deep valley.
    floors[exits[cut.labels[groups.leaders]] < floors - _SAME_GROUND] = -np.inf
    floors = floors[groups.labels[cut.leaders]]
    return np.where(exits < floors - 2 * _SAME_GROUND, -np.inf, floors)


def cut_above_background(tree: Tree, background: Background, level: Level) -> tuple[Cut, Array]:
    """Cut the tree, and return the log density below which each cluster's rows are background.

    In the default cut, background parts clusters too, and those that are chance clumps of it get
    an infinite limit.
    """
    kept, is_default = kept_saddles(tree, level), level == Level()
    floors = background.floors
    floors = np.full(len(tree.peaks), background.floor) if floors is None else floors
    if is_default:
        sunk = tree.saddles < floors[tree.pairs].min(axis=1)
        above = tree.significance[~sunk]
        kept = sunk | (
            tree.significance > min(_chance_rise(above, 2 * len(above)), tree.least_significance)
        )
    cut = cut_at(tree, kept)
    # A faint cluster keeps the rows around its top.
    limits = np.minimum(floors[cut.leaders], tree.heights[cut.leaders] - np.log(2) / 2)
    if is_default:
        rises, total = rises_above_ground(tree, background, cut.labels), max(tree.sizes.sum(), 2)
        descending = np.sort(rises)[::-1]
        least = _chance_rise(descending[:1], _FIRST_TRIES * total)
        if (
            rises > least
        ).any():  # faint clusters are plausible beside sure ones that are faint too
            lenient = _chance_rise(descending, _LATER_TRIES * total)
            least = np.clip(_ALIKE * np.median(rises[rises > least]), lenient, least)
        limits[rises <= least] = np.inf
    return cut, limits


def rises_above_ground(tree: Tree, background: Background, labels: Array) -> Array:
    """Return in standard errors (C,) how far each cluster of the peaks' ``labels`` stands out."""
    masses, expected = (np.bincount(labels, of) for of in background[1:3])
    return rises_of(masses, max(tree.sizes.sum(), 2), masses / (expected + 1e-100))


def cluster_significance(
    tree: Tree, background: Background, labels: Array, on_ground: bool
) -> Array:
    """Return in standard errors (C,) how surely each cluster stands above its saddle.

    ``labels`` (T,) are the peaks'. The highest has no saddle of its own. It stands on the ground,
    and is at least as sure as any other. If all are ``on_ground``, that bounds theirs too.
    """
    rises = rises_above_ground(tree, background, labels)
    _, leaders = np.unique(labels, return_index=True)
    ranks, parting = np.argsort(np.argsort(leaders)), np.ptp(labels[tree.pairs], axis=1) > 0
    order = np.flatnonzero(parting)[::-1]
    lower = np.argsort(ranks)[join(ranks[labels[tree.pairs[order]]], rises).lower]
    significance = np.maximum(rises, tree.significance[order].max(initial=0))
    significance[lower] = tree.significance[order]
    if on_ground:
        floors = (
            background.floor if background.floors is None else background.floors[leaders[lower]]
        )
        is_sunk = tree.saddles[order] < floors
        significance[lower[is_sunk]] = np.inf
        significance = np.minimum(significance, rises)
    return significance


def _chance_rise(descending: Array, n_tests: float) -> float:
    """Return the rise that chance explains, which many sure ones lower (Benjamini and Hochberg).

    The r-th highest of so many tests by chance is near the root of 2 log(tests / r).
    """
    ranks = np.arange(1, max(len(descending), 1) + 1)
    bounds = np.sqrt(2 * (np.log(np.maximum(n_tests / ranks, 1)) + 1))
    passing = np.flatnonzero(descending > bounds[: len(descending)])
    return float(bounds[passing.max(initial=0)])


def _unexplained(log_ratios: Array, weights: Array) -> float:
    """Return the likeliest share of an even density, given the model's ``log_ratios`` to it."""
    share = 0.5
    for _ in range(30):
        share = float(np.average(expit(logit(share) - log_ratios), weights=weights + 1e-300))
    return share


def _log_spacing(points: Array, probes: Array, space: Space) -> tuple[float, float]:
    """Return the log volume for each row, from the probes' empty balls, and how that thins out."""
    size, shares = points.shape[1], np.array([1.5, 1, 0.4]) * _EMPTIEST
    gaps = space.kd_tree(points).query(probes)[0] * np.exp(-space.log_stretch(probes) / 2)
    radii = np.quantile(gaps, 1 - shares)
    log_balls = size / 2 * np.log(np.pi) - gammaln(size / 2 + 1) + size * np.log(radii + 1e-300)
    fuller, middle, emptier = log_balls - np.log(-np.log(shares))
    # An even background gives the same from any share. Tails thin out, and go on doing so.
    return middle, np.exp(2 * np.clip(emptier - fuller - np.log(_EDGE_FALL), 0, 10))


def _probe_ground(
    points: Array, space: Space, rng: np.random.Generator
) -> tuple[Array, Array, float]:
    """Return even probes of the ground, a mask of the rows but its corners, and its log volume."""
    size, inner = points.shape[1], np.ones(len(points), bool)
    if 1 < size <= _MOST_HULL_FEATURES and not space.periods.any():
        with suppress(QhullError):  # flat, or too few rows
            hull = ConvexHull(points)
            inner[hull.vertices] = False
            if space.log_stretch(points).max() > _SLIGHT_STRETCH:
                probes, log_area = _probe_sphere(hull, space, rng)
                return probes, inner, log_area
            middle = points[hull.vertices].mean(axis=0)
            cones = points[hull.simplices] - middle
            volumes = np.abs(np.linalg.det(cones))
            chosen = cones[rng.choice(len(cones), _PROBES, p=volumes / volumes.sum())]
            mixes = rng.dirichlet(np.ones(size + 1), _PROBES)[:, 1:]
            return middle + np.einsum("nc,nca->na", mixes, chosen), inner, np.log(hull.volume)
    inner[points.argmin(axis=0)] = inner[points.argmax(axis=0)] = size > _MOST_HULL_FEATURES
    low, high = points.min(axis=0), points.max(axis=0)
    return rng.uniform(low, high, (_PROBES, size)), inner, np.log(high - low + 1e-9).sum()


def _probe_sphere(hull: ConvexHull, space: Space, rng: np.random.Generator) -> tuple[Array, float]:
    """Return probes of a flat ``hull`` that are even on the sphere, and its log area there."""
    # Within the flat radius r lies the area pi s, where s = r^2 / (1 + curvature r^2).
    widest = (hull.points**2).sum(axis=1).max()
    cap = widest / (1 + space.curvature * widest)
    areas, angles = cap * rng.random(4 * _PROBES), 2 * np.pi * rng.random(4 * _PROBES)
    probes = (
        np.sqrt(areas / (1 - space.curvature * areas))[:, None]
        * np.c_[np.cos(angles), np.sin(angles)]
    )
    outside = (probes @ hull.equations[:, :2].T + hull.equations[:, 2]).max(axis=1)
    inside = outside <= max(0, np.quantile(outside, 0.01))
    return probes[inside][:_PROBES], float(np.log(np.pi * cap * inside.mean()))
