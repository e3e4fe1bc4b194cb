"""A spline with *flats*, as format 3 has it: long, thin Gaussians whose density adds to its own."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.density import Terms, derivatives
from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.fields.mixture import GaussianSumField
from dlsddr.core.fields.spline import OnSpline
from dlsddr.core.gaussians.lookup import evaluate_gaussians, strongest_gaussians
from dlsddr.core.gaussians.truncated import GaussianSum, unpack
from dlsddr.core.jit import Array, compiled_no_alloc, exp, log, plain, plain_parts
from dlsddr.core.lanes import Lanes, lanes_in, tiles_of
from dlsddr.core.spline.evaluation import evaluate_spline
from dlsddr.core.spline.octree import Spline


class _SumTerms(Terms):
    """The density is the sum of the spline's and the flats'."""

    def _evaluate_base(self, lanes: Lanes, count: int, order: int, is_lean: bool) -> None:
        assert self.tree and self.gaussians
        evaluate_gaussians(self.gaussians, lanes, count, order)
        flats = Lanes(*(part[: tiles_of(count)].copy() for part in lanes))
        evaluate_spline(self.tree, lanes, count, order)
        _add_density(flats, lanes, count, order)


@compiled_no_alloc
def _add_density(added: Lanes, lanes: Lanes, count: int, order: int) -> None:
    """Make ``lanes`` hold the log of the sum of both densities."""
    _, values, gradient, stiffness, hessian = lanes
    for t in range(tiles_of(count)):
        for i in range(lanes_in(t, count)):
            gap = added.values[t, 0, i] - values[t, 0, i]
            lesser = exp(-abs(gap)) if abs(gap) < 40 else 0.0
            share = (1.0 if gap > 0 else lesser) / (1 + lesser)
            height = max(added.values[t, 0, i], values[t, 0, i]) + log(1 + lesser)
            values[t, 0, i] = values[t, 1, i] = height
            values[t, 2, i] = 0.0 if gap > 0 else values[t, 2, i]
            for a in range(gradient.shape[1] - 1 if order else -1, -1, -1):
                apart = added.gradient[t, a, i] - gradient[t, a, i]
                for b in range(a + 1):
                    outer = (1 - share) * apart * (added.gradient[t, b, i] - gradient[t, b, i])
                    bend = added.hessian[t, a, b, i] - hessian[t, a, b, i] + outer
                    harder = added.stiffness[t, a, b, i] - stiffness[t, a, b, i]
                    hessian[t, a, b, i] += share * bend
                    stiffness[t, a, b, i] += share * harder
                gradient[t, a, i] += share * apart


class _Stored(NamedTuple):
    spline: Spline
    curvature: float
    flats: GaussianSum


class FlatsField(_Stored, OnSpline):
    """Its parts are the spline's, and then the flats."""

    def _terms(self) -> Terms:
        return _SumTerms(*super()._terms()._replace(gaussians=plain_parts(self.flats)))

    @property
    def n_centers(self) -> int:
        return super().n_centers + len(self.flats.weights)

    @property
    def n_parts(self) -> int:
        return super().n_parts + len(self.flats.weights)

    @cached_property
    def _flats_alone(self) -> GaussianSumField:
        return GaussianSumField(self.flats)

    def _flats_share(self, points: Array) -> Array:
        own = derivatives(
            Terms(self.terms.curvature, gaussians=self.terms.gaussians), points, 0
        ).height
        return np.exp(own - self.at(points).height)

    def move(self, points: Array, options: AscentOptions, reach: Reach = EVERYWHERE) -> Ascent:
        """A flat has no tails, so a point that goes further than to the nearest starts on that."""
        ascent, flats = super().move(points, options, reach), plain_parts(self.flats)
        if not (options.max_iter and options.ridge_dim):
            return ascent
        gone = np.linalg.norm(ascent.ends - points, axis=1)
        thickness = np.minimum(ascent.thickness, np.median(flats.precisions.max(axis=0)) ** -0.5)
        is_doubtful = np.maximum(gone, ascent.thickness) > 3 * thickness
        loose = np.flatnonzero((ascent.status != Status.OUT_OF_REACH) & is_doubtful)
        loose = loose[self._flats_share(points[loose]) < 0.01]
        ways = _ways_to_crests(self._flats_alone, points[loose], options.ridge_dim)
        lengths = np.linalg.norm(ways, axis=1) + 1e-300
        # So does one that has ended on a ridge of empty ground, with under a row that near.
        log_rows = self.log_density(ascent.ends[loose]) + points.shape[1] * np.log(lengths)
        is_nearer = (lengths < gone[loose]) | ((log_rows < 0) & (ascent.thickness[loose] > lengths))
        again = super().move((points[loose] + ways)[is_nearer], options, reach)
        for old, new in zip(ascent, again, strict=True):
            old[loose[is_nearer]] = new
        return ascent

    def strongest(self, points: Array, groups: Array, reach: Reach) -> tuple[Array, Array]:
        (leaves, shares), groups = super().strongest(points, groups, reach), plain(groups, np.int32)
        first, theirs = self.spline.halves.size, self._flats_share(points)
        best, among = strongest_gaussians(plain_parts(self.flats), groups[first:], plain(points))
        agree = (best >= 0) & (groups[leaves] == groups[first + best])
        shares, among, is_flat = (1 - theirs) * shares, theirs * among, theirs > 0.5
        own = np.where(agree, shares + among, np.where(is_flat, among, shares))
        return np.where(is_flat, first + best, leaves), own


def _ways_to_crests(flats_alone: GaussianSumField, points: Array, dim: int) -> Array:
    """Return the way from each point to the crest of the flat whose middle is nearest."""
    flats = flats_alone.gaussians
    points = flats.space.wrap(points)
    which, back = np.unique(flats_alone.nearest(points), return_inverse=True)
    means, precisions = unpack(flats, which)
    values, vectors = np.linalg.eigh(precisions)
    means, limits, axes = means[back], 2 * values[back, :dim] ** -0.5, vectors.mT[back, :dim]
    along = np.einsum("nda,na->nd", axes, points - means).clip(-limits, limits)
    return means + np.einsum("nd,nda->na", along, axes) - points
