"""The field of the lattice route: one hierarchical spline."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dlsddr.core.ascent.density import Terms
from dlsddr.core.ascent.field import DensityField, Fit, Sites
from dlsddr.core.ascent.mean_shift import Reach
from dlsddr.core.jit import Array, plain
from dlsddr.core.sample.geometry import Space
from dlsddr.core.spline.basis import grid
from dlsddr.core.spline.evaluation import find_leaves, leaf_shares, spline_ratios
from dlsddr.core.spline.octree import FittedSpline, Octree, Spline, expand

# In the columns' own spreads. A row in a wider cell is out of reach; less would cut off real tails.
_WIDEST_CELL = 25.0
# Sites that are placed at once, which bounds the memory.
_BATCH = 2**16


class OnSpline(DensityField):
    """Its parts are the halves of its bricks."""

    spline: Spline
    curvature: float  # of its `Space`
    follows_counts = True

    def _terms(self) -> Terms:
        return Terms(float(self.curvature), tree=expand(self.spline))

    @property
    def tree(self) -> Octree:
        assert self.terms.tree
        return self.terms.tree

    @property
    def n_centers(self) -> int:
        return int(np.count_nonzero(self.spline.corrections))

    @property
    def n_parts(self) -> int:
        return self.spline.halves.size

    def strongest(self, points: Array, groups: Array, reach: Reach) -> tuple[Array, Array]:
        widest = 2 * np.sqrt(reach.farthest_start)
        return leaf_shares(self.tree, plain(groups, np.int32), plain(points.T), widest)

    def rivals(self, sites: Sites, basins: Array, which: slice) -> Array:
        own, size = np.arange(*which.indices(len(basins))), sites.places.shape[1]
        places, pairs = plain(sites.places[which].T), []
        steps = self.tree.lattice.sides[:, None] * find_leaves(self.tree, places)[1]
        for direction in grid(3, size) - 1:
            leaves = find_leaves(self.tree, places + steps * direction[:, None])[0]
            # The sites are in the order of their leaves. A table would be as large as the model.
            others = sites.numbers.searchsorted(leaves).clip(max=len(basins) - 1)
            is_rival = (sites.numbers[others] == leaves) & (basins[others] != basins[which])
            pairs.append(np.c_[own[is_rival], others[is_rival]])
        return np.vstack(pairs)


class _Stored(NamedTuple):
    spline: Spline
    curvature: float


class SplineField(_Stored, OnSpline):
    """The spline is all that there is."""


class SplineRatios(NamedTuple):
    """Derivatives of the density over the density, from those of its logarithm."""

    field: SplineField
    indices: Array  # (P, D) how often each column is differentiated

    def at(self, base: None, points: Array) -> Array:
        return spline_ratios(self.field.tree, self.indices, points)


def spline_fit(fitted: FittedSpline, space: Space) -> Fit:
    """Make a site of each leaf that holds rows, at the centre of the spline's mass in it."""
    spline, size = fitted.spline, len(space.periods)
    field, parts = SplineField(spline, space.curvature), []
    for level, (bricks, corners) in enumerate(spline.levels()):
        own, halves = np.nonzero((fitted.weights[bricks] > 0) & (spline.halves[bricks] == 0))
        cell = spline.lattice.cell(level)
        places = spline.lattice.origin + cell * (4 * corners[own] + 2 * grid(2, size)[halves])
        offsets = cell * (grid(2, size) + 0.5)
        for start in range(0, len(places), _BATCH):
            some = places[start : start + _BATCH]
            heights = field.log_density((some[:, None] + offsets).reshape(-1, size))
            some += softmax(heights.reshape(len(some), -1), axis=1) @ offsets
        parts.append((((bricks.start + own) << size) + halves, places))
    numbers, places = map(np.concatenate, zip(*parts, strict=True))
    sites = Sites(numbers, places, fitted.weights.ravel()[numbers].astype(np.float64))
    # Near the pole of its projection, the sphere's cells are wide only when laid flat.
    farthest = 1e300 if space.curvature else _WIDEST_CELL**2
    return Fit(field, sites, Reach(-np.inf, farthest, farthest), space)
