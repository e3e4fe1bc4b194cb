"""Measure the background of each cluster: the even one, or a higher one around that cluster."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.jit import Array
from dlsddr.core.modes.basins import rows_or_sites
from dlsddr.core.modes.even_background import RATIO, even_floor
from dlsddr.core.modes.local_background import local_floors
from dlsddr.core.modes.ranks import height_quantiles
from dlsddr.core.modes.tree import Cut, CutRule, Tree, cut_at, cut_tree
from dlsddr.core.sample.observations import Observations

# In log density, tuned on the uneven backgrounds and the meteors of `benchmarks.accuracy`. A saddle
# this near to a floor lies on that background. More passes a floor on across real valleys.
_SAME_BACKGROUND = 2.0


class Background(NamedTuple):
    floor: float  # the model's log density where a row is as likely background as not
    masses: Array  # (T,) of each peak of the tree, the rows above that ...
    expected: Array  # (T,) ... and how many the background puts in the same volume
    floors: Array | None = None  # (T,) each peak's own, which may be higher; format 2 has none
    quantiles: Array | None = None  # (T, Q) of the heights of each peak's rows; from format 4

    @property
    def peak_floors(self) -> Array:
        return np.full(len(self.masses), self.floor) if self.floors is None else self.floors


def measure_background(
    fit: Fit, tree: Tree, owners: Array, observed: Observations, rng: np.random.Generator
) -> Background:
    """``owners`` (parts,) are the peak of each part of the field, or -1."""
    floor, (parts, points, weights) = even_floor(fit, observed, rng), rows_or_sites(fit, observed)
    owners, heights = np.r_[owners, -1][parts], fit.field.log_density(points)
    owners, heights, weights = (of[owners >= 0] for of in (owners, heights, weights))
    floors = np.maximum(_cluster_floors(tree, floor, (owners, heights, weights)), floor)
    masses = weights * ((above := heights - floors[owners]) > 0)
    expected = masses * np.exp(-above.clip(0)) / RATIO
    masses, expected = (np.bincount(owners, of, len(tree.peaks)) for of in (masses, expected))
    quantiles = height_quantiles(tree.heights, points.shape[1], owners, heights, weights)
    return Background(floor, masses, expected, floors, quantiles)


def _cluster_floors(tree: Tree, floor: float, rows: tuple[Array, Array, Array]) -> Array:
    """Return the floor (T,) of each peak's cluster. The ``rows`` have owners, heights, weights."""
    cut, (owners, heights, weights) = cut_tree(tree, CutRule()), rows
    tops, size = tree.heights[cut.leaders], tree.peaks.shape[1]
    floors = local_floors(tops, cut.labels[owners], heights, weights, size)
    floors = np.maximum(floors, _shared_floors(tree, cut, floor, rows))
    # A cluster that shows no background of its own shares that which leads to it from a neighbour.
    sources, targets = cut.labels[np.r_[tree.pairs, tree.pairs[:, ::-1]]].T
    while True:
        is_led = np.abs(floors[sources] - np.tile(tree.saddles, 2)) < _SAME_BACKGROUND
        if not (is_led := is_led & np.isneginf(floors[targets])).any():
            return floors[cut.labels]
        np.maximum.at(floors, targets[is_led], floors[sources[is_led]])


def _shared_floors(tree: Tree, cut: Cut, floor: float, rows: tuple[Array, Array, Array]) -> Array:
    """Return the floors (C,) that show only in the rows of all clusters that hang together."""
    groups, (owners, heights, weights) = cut_at(tree, tree.saddles < floor), rows
    tops, size = tree.heights[groups.leaders], tree.peaks.shape[1]
    floors = local_floors(tops, groups.labels[owners], heights, weights, size, only_dips=True)
    sides, exits = cut.labels[tree.pairs], np.full(len(cut.leaders), -np.inf)
    is_border = sides[:, 0] != sides[:, 1]
    np.maximum.at(exits, sides[is_border], tree.saddles[is_border, None])
    # The highest must stand on that background, and no other gets it across a deep valley.
    floors[exits[cut.labels[groups.leaders]] < floors - _SAME_BACKGROUND] = -np.inf
    floors = floors[groups.labels[cut.leaders]]
    return np.where(exits < floors - 2 * _SAME_BACKGROUND, -np.inf, floors)
