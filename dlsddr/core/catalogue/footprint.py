"""Where a survey has looked, and how well, from a catalogue of randoms.

The randoms' density is that of their k nearest neighbours. A row is weighted by one over it. Where
there are few or none, even rows of the survey's usual density make up for them, so that it has no
edges. The density of all those rows is then that of the survey's over the randoms'.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaln

from dlsddr.core.ascent.status import NO_ANSWER, Status
from dlsddr.core.catalogue.metric import Metric
from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import RADIUS, Space, angles_of, unit_vectors
from dlsddr.core.sample.sampling import finite_rows
from dlsddr.core.sample.scaling import Scaler, weighted_quantiles

#: The randoms whose ball gives their density. More are steadier, and blur it at an edge.
NEIGHBOURS = 48
# A place is outside if a ball that should hold so many randoms has none. By chance that befalls
# one row in 160,000; more would widen the footprint.
_ABSENT = 12
# The rows whose ball gives the survey's own density, and the places at which that is taken.
_ROW_NEIGHBOURS, _PROBES = 16, 8192
# No side of the filled box is under this share of its longest, or the box itself would be a ridge.
_LEAST_SIDE = 0.25
# The share of each side that is filled beyond it, as a ridge runs into each corner of a box. More
# costs time. Set on the cross of `benchmarks.surveys`.
_MARGIN = 0.1


class _Stored(NamedTuple):
    periods: Array  # (D,) in the input's units
    sphere: float  # 1 if the first two columns are longitude and latitude
    origin: Array  # (E,) of the metric's embedding ...
    scales: Array  # (E,) ... and its units
    places: Array  # (r, E) the randoms, in those
    radii: Array  # (r,) of the ball of each one's neighbours


class Footprint(_Stored):
    def __getstate__(self) -> None:
        """Leave out the index, as each worker can make it."""

    @property
    def metric(self) -> Metric:
        return Metric(self.periods, bool(self.sphere))

    @property
    def space(self) -> Space:
        return Space(0 * self.scales, self.metric.space.periods / self.scales, 0.0)

    @cached_property
    def index(self) -> KDTree:
        return self.space.kd_tree(self.places.astype(np.float64))

    def is_whole(self) -> bool:
        is_sphere = self.sphere == 1 and len(self.periods) > 1
        has_columns = len(self.origin) == len(self.periods) + is_sphere
        return has_columns and len(self.radii) > 0 and (is_sphere or self.sphere == 0)

    def enter(self, points: Array) -> Array:
        return (self.metric.embed(points) - self.origin) / self.scales

    def locate(self, points: Array) -> Array:
        """Return the random that is nearest to each of the ``points`` (n, D), or -1 outside."""
        found, places = np.full(len(points), -1), self.enter(points)
        rows, share = (
            np.flatnonzero(finite_rows(places)),
            (_ABSENT / NEIGHBOURS) ** (1 / len(self.periods)),
        )
        gaps, nearest = self.index.query(places[rows], distance_upper_bound=share * self._widest)
        is_near = gaps <= share * self.radii[nearest.clip(max=len(self.radii) - 1)]
        found[rows[is_near]] = nearest[is_near]
        return found

    @cached_property
    def _widest(self) -> float:
        return float(self.radii.max())

    @cached_property
    def volumes(self) -> Array:
        """The volume (r + 1,) for each random at each; the last, for none, is 0.

        It is read at a row's nearest random, whose ball also holds the empty one around that row.
        """
        return np.r_[_ball(self.radii, len(self.periods)) / (NEIGHBOURS + 1), 0]

    def pull_in(self, points: Array) -> Array:
        """Move those of the ``points`` (n, D) that lie outside to the nearest random."""
        points, outside = points.copy(), np.flatnonzero(self.locate(points) < 0)
        nearest = self.index.query(np.nan_to_num(self.enter(points[outside])).clip(-1e99, 1e99))[1]
        places = self.places[nearest] * self.scales + self.origin
        points[outside] = np.c_[angles_of(places[:, :3]), places[:, 3:]] if self.sphere else places
        return points


def _ball(radii: Array, size: int) -> Array:
    return np.exp(size / 2 * np.log(np.pi) - gammaln(size / 2 + 1)) * radii.astype(float) ** size


def lay_out_footprint(metric: Metric, randoms: Array) -> Footprint:
    """Measure each column of the ``randoms`` (r, D) in its spread. They have no radii yet."""
    places = metric.embed(randoms)
    origin, scales = places.mean(axis=0), places.std(axis=0)
    if metric.is_sphere:
        scales[:3] = np.linalg.norm(scales[:3]) / 2**0.5
    scales = np.where(scales > 0, scales, 1)
    places = ((places - origin) / scales).astype(np.float32)
    return Footprint(metric.periods, float(metric.is_sphere), origin, scales, places, np.empty(0))


def neighbour_radii(footprint: Footprint, which: slice) -> Array:
    places = footprint.places[which]
    return footprint.index.query(places, [NEIGHBOURS + 1], eps=0)[0][:, 0].astype(np.float32)


def rows_per_random(footprint: Footprint, points: Array, weights: Array, most: float) -> float:
    """Return the median over the footprint of the weight of ``points`` for each random.

    No random stands for more than the volume ``most``.
    """
    own, places = footprint.locate(points) >= 0, footprint.places[:_PROBES].astype(np.float64)
    count = min(_ROW_NEIGHBOURS, int(own.sum()))
    index = footprint.space.kd_tree(footprint.enter(points[own]))
    gaps, near = index.query(places, [*range(1, count + 1)])
    # The randoms in the same ball tell how much of it is seen. Some hundreds of them are enough.
    step = max(len(footprint.places) // (16 * index.n), 1)
    some = footprint.space.kd_tree(footprint.places[::step].astype(np.float64))
    seen = step * (some.query_ball_point(places, gaps[:, -1], return_length=True) - 0.5).clip(0.5)
    ratios = weights[own][near].sum(axis=1) * (1 - 1 / (3 * count)) / seen
    return float(
        weighted_quantiles(ratios, footprint.volumes[: len(places)].clip(max=most), [0.5])[0]
    )


class Filling(NamedTuple):
    """The region that is filled: a box, or on the sphere a cap and a box of the other columns."""

    low: Array  # (D,) of a cap: an angle about its middle, and the height above its base
    high: Array
    turn: Array | None  # (3, 3) two axes across the cap, and its middle
    volume: float  # in the footprint's units

    def draw(self, uniforms: Array) -> Array:
        """Turn ``uniforms`` (n, D) into even points."""
        points = self.low + uniforms * (self.high - self.low)
        if self.turn is not None:
            angles, heights = points[:, :2].T
            across = np.sqrt(1 - heights**2)
            vectors = np.c_[across * np.cos(angles), across * np.sin(angles), heights]
            points[:, :2] = angles_of(vectors @ self.turn)
        return points


def plan_filling(footprint: Footprint, randoms: Array, units: Array | None) -> Filling:
    """``units`` (D,) are those in which a ridge is sought."""
    low, high, turn, scales = randoms.min(axis=0), randoms.max(axis=0), None, footprint.scales
    if units is not None:
        margins = (_LEAST_SIDE * ((high - low) / units).max() * units - (high - low)).clip(0) / 2
        margins += _MARGIN * (high - low)
        low, high = low - margins, high + margins
    high = np.where(footprint.periods > 0, low + footprint.periods, high)
    if footprint.sphere:
        vectors = unit_vectors(randoms[:, :2])
        turn = np.linalg.svd(vectors.mean(axis=0, keepdims=True) + 1e-12)[2][::-1]
        turn = turn * np.sign(vectors.mean(axis=0) @ turn[2] or 1)
        low[:2], high[:2] = (0, (vectors @ turn[2]).min()), (2 * np.pi, 1)
        scales = np.r_[scales[:2] / RADIUS, scales[3:]]
    return Filling(low, high, turn, float(np.prod((high - low) / scales)))


class WorkingFootprint(NamedTuple):
    """A footprint, for points in a model's working coordinates."""

    footprint: Footprint
    scaler: Scaler

    def holds(self, points: Array) -> Array:
        return self.footprint.locate(self.scaler.leave(points)) >= 0

    def pull_in(self, points: Array) -> Array:
        points, outside = points.copy(), ~self.holds(points)
        points[outside] = self.scaler.enter(
            self.footprint.pull_in(self.scaler.leave(points[outside]))
        )
        return points


def answer_within(
    footprint: Footprint, mapper: Callable[[Array], dict[str, Array]], block: Array
) -> dict[str, Array]:
    """Take back the answers of rows that lie outside, or that have landed there."""
    answers = mapper(block)
    is_outside = (footprint.locate(block) < 0) & (answers["status"] != Status.MISSING_INPUT)
    is_lost: Any = is_outside
    if "ridge" in answers:
        has_left = finite_rows(answers["ridge"]) & (footprint.locate(answers["ridge"]) < 0)
        answers["status"][has_left], is_lost = Status.NOT_ON_RIDGE, is_outside | has_left
    answers["status"][is_outside] = Status.OUTSIDE_FOOTPRINT
    for name in answers.keys() & {*NO_ANSWER, "ridge", "distance"}:
        answers[name][is_outside if name == "vertex" else is_lost] = NO_ANSWER.get(name, np.nan)
    return answers
