"""The field of the lattice route: one hierarchical spline, and any flats."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dlsddr.core.ascent.density import Terms, derivatives
from dlsddr.core.ascent.field import DensityField, Fit, Motion, Sites
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.flats.crests import nearest_crests
from dlsddr.core.flats.curves import link_flats
from dlsddr.core.jit import Array, concatenate, plain, plain_parts
from dlsddr.core.pieces.lookup import strongest_pieces
from dlsddr.core.pieces.pieces import Pieces
from dlsddr.core.sample.geometry import Space
from dlsddr.core.spline.basis import grid
from dlsddr.core.spline.evaluation import find_leaves, leaf_shares, spline_ratios
from dlsddr.core.spline.octree import Fitted, Octree, Spline, expand

# In the columns' own spreads. A row in a wider cell is a stray.
_WIDEST_CELL = 25.0


class _Stored(NamedTuple):
    spline: Spline
    curvature: float  # of its `Space`
    flats: Pieces | None = None  # their density adds to the spline's


class SplineField(_Stored, DensityField):
    """Its parts are the halves of its bricks, and then its flats."""

    follows_counts = True

    def _terms(self) -> Terms:
        flats = self.flats and plain_parts(self.flats)
        return Terms(float(self.curvature), tree=expand(self.spline), pieces=flats)

    @property
    def tree(self) -> Octree:
        assert self.terms.tree
        return self.terms.tree

    @property
    def n_centers(self) -> int:
        n_flats = len(self.flats.weights) if self.flats else 0
        return int(np.count_nonzero(self.spline.corrections)) + n_flats

    @property
    def n_parts(self) -> int:
        return self.spline.halves.size + (len(self.flats.weights) if self.flats else 0)

    @property
    def scales(self) -> list[float]:
        levels = range(len(list(self.spline.levels())) - 2, 0, -1)
        cells = (float(self.spline.lattice.cell(level).max()) for level in levels)
        # Over some 15 degrees, cells cannot follow the stretch of a sphere, and leave rings.
        return [cell for cell in cells if 64 * self.curvature * cell**2 < 1]

    def smoothed(self, cell: float) -> "SplineField":
        if not cell:
            return self
        level = round(np.log2(self.spline.lattice.cell(0).max() / cell))
        return SplineField(self.spline.down_to(level), self.curvature, self.flats)

    def seeds(self, places: Array) -> Array:
        """Return one for each cell of the leaves at ``places``, as ridges may lie a cell apart."""
        size, sides = places.shape[1], find_leaves(self.tree, plain(places.T))[1]
        offsets = (grid(2, size) - 0.5) * self.tree.lattice.sides / 2
        return (places[:, None] + sides.clip(max=1)[:, None, None] * offsets).reshape(-1, size)

    def node_radii(self, scales: Array, widths: Array, ridge_dim: int) -> Array:
        # A flat is far smoother along than across, and another may lie close by.
        return ridge_dim * np.minimum(scales, 2.5 * widths)

    def flats_share(self, points: Array) -> Array:
        if not self.flats:
            return super().flats_share(points)
        own = derivatives(Terms(self.terms.curvature, pieces=self.terms.pieces), points, 0).height
        return np.exp(own - self.at(points).height)

    def flat_links(self) -> tuple[Array, Array] | None:
        if not (flats := self.terms.pieces):
            return None
        pairs, joints = link_flats(flats)
        return self.spline.halves.size + pairs, joints

    def move(self, points: Array, motion: Motion, reach: Reach = EVERYWHERE) -> Ascent:
        """A flat has no tails, so a point that goes further than to the nearest starts on that."""
        ascent = super().move(points, motion, reach)
        if not (flats := self.terms.pieces) or not (motion.max_iter and motion.ridge_dim):
            return ascent
        gone = np.linalg.norm(ascent.ends - points, axis=1)
        thickness = np.minimum(ascent.thickness, np.median(flats.precisions.max(axis=0)) ** -0.5)
        is_doubtful = np.maximum(gone, ascent.thickness) > 3 * thickness
        loose = np.flatnonzero((ascent.status != Status.OUT_OF_REACH) & is_doubtful)
        loose = loose[self.flats_share(points[loose]) < 0.01]
        ways = nearest_crests(flats, points[loose], motion.ridge_dim)
        lengths = np.linalg.norm(ways, axis=1) + 1e-300
        # So does one that has ended on a ridge of empty ground, with under a row that near.
        log_rows = self.log_density(ascent.ends[loose]) + points.shape[1] * np.log(lengths)
        is_nearer = (lengths < gone[loose]) | ((log_rows < 0) & (ascent.thickness[loose] > lengths))
        again = super().move((points[loose] + ways)[is_nearer], motion, reach)
        for old, new in zip(ascent, again, strict=True):
            old[loose[is_nearer]] = new
        return ascent

    def strongest(self, points: Array, groups: Array, reach: Reach) -> tuple[Array, Array]:
        widest, groups = 2 * np.sqrt(reach.farthest_start), plain(groups, np.int32)
        leaves, shares = leaf_shares(self.tree, groups, plain(points.T), widest)
        if not (flats := self.terms.pieces):
            return leaves, shares
        first, theirs = self.spline.halves.size, self.flats_share(points)
        best, among = strongest_pieces(flats, groups[first:], plain(points))
        agree = (best >= 0) & (groups[leaves] == groups[first + best])
        shares, among, is_flat = (1 - theirs) * shares, theirs * among, theirs > 0.5
        own = np.where(agree, shares + among, np.where(is_flat, among, shares))
        return np.where(is_flat, first + best, leaves), own

    def rivals(self, sites: Sites, basins: Array, which: slice) -> Array:
        own, size = np.arange(len(basins))[which], sites.places.shape[1]
        places = plain(sites.places[which].T)
        steps = self.tree.lattice.sides[:, None] * find_leaves(self.tree, places)[1]
        pairs, leaf_sites = [], np.full(self.n_parts + 1, -1, np.int32)
        leaf_sites[sites.numbers] = np.arange(len(basins))
        for direction in grid(3, size) - 1:
            leaves = find_leaves(self.tree, places + steps * direction[:, None])[0]
            is_rival = ((others := leaf_sites[leaves]) >= 0) & (basins[others] != basins[which])
            pairs.append(np.c_[own[is_rival], others[is_rival]])
        flats = np.flatnonzero(sites.numbers >= self.spline.halves.size)
        if self.flats and len(flats) > 1:
            starts, ranks = np.intersect1d(own, flats), [*range(2, min(len(flats), 5) + 1)]
            index = self.flats.space.kd_tree(sites.places[flats])
            near = np.c_[
                starts.repeat(len(ranks)),
                flats[index.query(sites.places[starts], ranks)[1].ravel()],
            ]
            pairs.append(near[basins[near[:, 0]] != basins[near[:, 1]]])
        return np.vstack(pairs)


class SplineRatios(NamedTuple):
    """Derivatives of the density over the density, from those of its logarithm."""

    field: SplineField
    indices: Array  # (P, D) how often each column is differentiated

    def at(self, base: None, points: Array) -> Array:
        return spline_ratios(self.field.tree, self.indices, points)


def spline_fit(
    fitted: Fitted, space: Space, flats: Pieces | None = None, *, as_sites: bool = False
) -> Fit:
    """Make a site of each leaf that holds rows, at the centre of the spline's mass in it.

    Any ``flats`` add to the field. Clusters need them ``as_sites`` too, as they hold rows.
    """
    spline, size = fitted.spline, len(space.periods)
    field, parts = SplineField(spline, space.curvature), []
    for level, (bricks, corners) in enumerate(spline.levels()):
        own, halves = np.nonzero((fitted.weights[bricks] > 0) & (spline.halves[bricks] == 0))
        cell = spline.lattice.cell(level)
        places = spline.lattice.origin + cell * (4 * corners[own] + 2 * grid(2, size)[halves])
        offsets = cell * (grid(2, size) + 0.5)
        for start in range(0, len(places), 2**16):
            some = places[start : start + 2**16]
            heights = field.log_density((some[:, None] + offsets).reshape(-1, size))
            some += softmax(heights.reshape(len(some), -1), axis=1) @ offsets
        parts.append((((bricks.start + own) << size) + halves, places))
    numbers, places = map(np.concatenate, zip(*parts, strict=True))
    sites = Sites(numbers, places, fitted.weights.ravel()[numbers].astype(np.float64))
    if flats:
        field = SplineField(spline, space.curvature, flats)
    if flats and as_sites:
        numbers = np.arange(spline.halves.size, field.n_parts)
        sites = concatenate([sites, Sites(numbers, space.wrap(flats.means.T), flats.weights)])
    # Near the pole of its projection, the sphere's cells are wide only when laid flat.
    farthest = 1e300 if space.curvature else _WIDEST_CELL**2
    return Fit(field, sites, Reach(-np.inf, farthest, farthest), space)
