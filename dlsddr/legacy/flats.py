"""A spline with *flats*, as format 3 has it: long, thin Gaussians whose density adds to its own."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.density import Terms, derivatives
from dlsddr.core.ascent.field import Motion
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.fields.spline import OnSpline
from dlsddr.core.jit import Array, plain, plain_parts
from dlsddr.core.pieces.lookup import strongest_pieces
from dlsddr.core.pieces.pieces import Pieces, unpack
from dlsddr.core.pieces.tree import nearest
from dlsddr.core.spline.octree import Spline


class _Stored(NamedTuple):
    spline: Spline
    curvature: float
    flats: Pieces


class FlatsField(_Stored, OnSpline):
    """Its parts are the spline's, and then the flats."""

    def _terms(self) -> Terms:
        return super()._terms()._replace(pieces=plain_parts(self.flats))

    @property
    def n_centers(self) -> int:
        return super().n_centers + len(self.flats.weights)

    @property
    def n_parts(self) -> int:
        return super().n_parts + len(self.flats.weights)

    def _flats_share(self, points: Array) -> Array:
        own = derivatives(Terms(self.terms.curvature, pieces=self.terms.pieces), points, 0).height
        return np.exp(own - self.at(points).height)

    def move(self, points: Array, motion: Motion, reach: Reach = EVERYWHERE) -> Ascent:
        """A flat has no tails, so a point that goes further than to the nearest starts on that."""
        ascent, flats = super().move(points, motion, reach), plain_parts(self.flats)
        if not (motion.max_iter and motion.ridge_dim):
            return ascent
        gone = np.linalg.norm(ascent.ends - points, axis=1)
        thickness = np.minimum(ascent.thickness, np.median(flats.precisions.max(axis=0)) ** -0.5)
        is_doubtful = np.maximum(gone, ascent.thickness) > 3 * thickness
        loose = np.flatnonzero((ascent.status != Status.OUT_OF_REACH) & is_doubtful)
        loose = loose[self._flats_share(points[loose]) < 0.01]
        ways = _ways_to_crests(flats, points[loose], motion.ridge_dim)
        lengths = np.linalg.norm(ways, axis=1) + 1e-300
        # So does one that has ended on a ridge of empty ground, with under a row that near.
        log_rows = self.log_density(ascent.ends[loose]) + points.shape[1] * np.log(lengths)
        is_nearer = (lengths < gone[loose]) | ((log_rows < 0) & (ascent.thickness[loose] > lengths))
        again = super().move((points[loose] + ways)[is_nearer], motion, reach)
        for old, new in zip(ascent, again, strict=True):
            old[loose[is_nearer]] = new
        return ascent

    def strongest(self, points: Array, groups: Array, reach: Reach) -> tuple[Array, Array]:
        (leaves, shares), groups = super().strongest(points, groups, reach), plain(groups, np.int32)
        first, theirs = self.spline.halves.size, self._flats_share(points)
        best, among = strongest_pieces(plain_parts(self.flats), groups[first:], plain(points))
        agree = (best >= 0) & (groups[leaves] == groups[first + best])
        shares, among, is_flat = (1 - theirs) * shares, theirs * among, theirs > 0.5
        own = np.where(agree, shares + among, np.where(is_flat, among, shares))
        return np.where(is_flat, first + best, leaves), own


def _ways_to_crests(flats: Pieces, points: Array, dim: int) -> Array:
    """Return the way from each point to the crest of the flat whose middle is nearest."""
    points = flats.space.wrap(points)
    which, back = np.unique(nearest(flats, plain(points), np.inf), return_inverse=True)
    means, precisions = unpack(flats, which)
    values, vectors = np.linalg.eigh(precisions)
    means, limits, axes = means[back], 2 * values[back, :dim] ** -0.5, vectors.mT[back, :dim]
    along = np.einsum("nda,na->nd", axes, points - means).clip(-limits, limits)
    return means + np.einsum("nd,nda->na", along, axes) - points
