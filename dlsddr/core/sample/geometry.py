"""Lay a sphere, or columns that wrap, out flat, in a way that the rows choose and not their units.

The sphere is projected stereographically from its emptiest place. That keeps angles, and a model
corrects for the areas. A column that wraps is cut at its emptiest place, and where rows cross even
that, the model itself wraps.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.jit import Array

#: That of a sphere on which lengths are degrees, and so the degrees in a radian.
RADIUS = 180 / np.pi
# Limits of time: the rows that choose the pole, and its candidates.
_PROBED_ROWS, _POLES = 4096, 600
# Set on the tests of turned and shifted rows.
# In squared chords. Nearer than this to the pole, a row hardly repels it more. With less, one row
# decides.
_SOFTENING = 0.02
# A gap is a void if it is this share of the period, and this much wider than chance leaves. With
# less, a model has an edge where rows do cross.
_LEAST_VOID, _BEYOND_CHANCE = 0.03, 6.0
# Otherwise the seam lies in the longest stretch with this share of the rows, at a place that no
# rounded value has.
_SEAM_SHARE, _SEAM_PLACE = 0.05, 0.4937
# The share of a period by which values may overstep their convention, as rounded ones do.
_OVERSTEP = 0.01
# A tree that is quick to build, as most are asked only once.
_QUICK_TREE = {"leafsize": 24, "balanced_tree": False, "compact_nodes": False}


class Space(NamedTuple):
    """What a model must know of the geometry, in its working coordinates."""

    lows: Array  # (R,) where each period starts
    periods: Array  # (R,) 0 where a column does not wrap
    curvature: float  # the first two columns' areas are stretched by (1 + curvature |x|^2)^2

    def wrap(self, points: Array) -> Array:
        if not self.periods.any():
            return points
        return points - self.periods * np.floor((points - self.lows) / self._lengths)

    def between(self, starts: Array, ends: Array) -> Array:
        """Return the shortest ways from ``starts`` to ``ends``."""
        ways = ends - starts
        return ways - self.periods * np.rint(ways / self._lengths) if self.periods.any() else ways

    def log_stretch(self, points: Array) -> Array:
        """Return the log of how much larger an area is here than it really is."""
        flat = points[..., :2]
        return 2 * np.log1p(self.curvature * np.einsum("...a,...a->...", flat, flat))

    def stretches(self, points: Array) -> Array:
        """Return how much longer a way along each axis (..., R) is here than it really is."""
        return np.exp(self.log_stretch(points)[..., None] / 2 * (np.arange(points.shape[-1]) < 2))

    def lengths(self, starts: Array, ways: Array, units: Array) -> Array:
        """Return the true lengths of short ``ways``, with ``units`` (R,) for each column."""
        ways = ways / self.stretches(starts + ways / 2) if self.curvature else ways
        return np.linalg.norm(ways * units, axis=-1)

    def kd_tree(self, points: Array) -> KDTree:
        """Return a tree of ``points`` that wraps as the space does."""
        if not self.periods.any():
            return KDTree(points, **_QUICK_TREE)
        return KDTree(self.in_box(points), boxsize=self.periods, **_QUICK_TREE)

    def in_box(self, points: Array) -> Array:
        """Wrap ``points`` to start at zero. SciPy's tree may hang on one very many periods away."""
        if not self.periods.any():
            return points
        return np.where(self.periods > 0, points % self._lengths % self._lengths, points)

    @property
    def _lengths(self) -> Array:
        return np.where(self.periods > 0, self.periods, 1.0)


def flat_space(size: int) -> Space:
    return Space(np.zeros(size), np.zeros(size), 0.0)


class Geometry(NamedTuple):
    """In the input's units. On the sphere the first two are longitude and latitude, in degrees."""

    periods: Array  # (D,) 0 where a column does not wrap
    starts: Array  # (D,) answers lie within a period from here
    seams: Array  # (D,) flat values lie within a period from here
    crossed: Array  # (D,) 1 where rows cross the seam
    turn: Array | None = None  # (3, 3) on the sphere, the flat axes and then the flat centre

    def is_whole(self) -> bool:
        """Tell whether an untrusted sphere has the periods of a longitude and a latitude."""
        return self.turn is None or self.periods[:2].tolist() == [360, 0]

    def flatten(self, points: Array) -> Array:
        flat = Space(self.seams, self.periods, 0.0).wrap(np.asarray(points, np.float64))
        if self.turn is None:
            return flat
        turned = unit_vectors(points[..., :2]) @ self.turn.T
        projected = 2 * RADIUS * turned[..., :2] / np.maximum(1 + turned[..., 2:], 1e-12)
        return np.concatenate([projected, flat[..., 2:]], -1)

    def restore(self, flat: Array) -> Array:
        if self.turn is not None:
            halves = flat[..., :2] / (2 * RADIUS)
            squares = (halves**2).sum(axis=-1, keepdims=True)
            vectors = np.concatenate([2 * halves, 1 - squares], -1) @ self.turn
            flat = np.concatenate([angles_of(vectors), flat[..., 2:]], -1)
        return Space(self.starts, self.periods, 0.0).wrap(flat)

    def compass(self, points: Array) -> Array:
        """Return the flat ways (n, D, D) of a degree of arc east and north, and of other units."""
        assert self.turn is not None
        east = unit_vectors(np.c_[points[:, 0] + 90, np.zeros(len(points))])
        here, found = (
            unit_vectors(points[:, :2]),
            np.tile(np.eye(points.shape[1]), (len(east), 1, 1)),
        )
        ways = np.stack([east, np.cross(here, east)], axis=1) @ self.turn.T
        turned = (here @ self.turn.T)[:, None]
        room = 1 + turned[..., 2:]
        found[:, :2, :2] = 2 * (ways[..., :2] - turned[..., :2] * ways[..., 2:] / room) / room
        return found


def angles_of(vectors: Array) -> Array:
    """Return the longitude and latitude (..., 2) of directions (..., 3)."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return RADIUS * np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], -1)


def unit_vectors(points: Array) -> Array:
    """Return points (..., 3) on the sphere; NaN for a latitude that is none."""
    longitude, latitude = np.moveaxis(np.asarray(points, np.float64) / RADIUS, -1, 0)
    across = np.where(np.abs(latitude) <= np.pi / 2 + 1e-9, np.cos(latitude), np.nan)
    return np.stack([across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)], -1)


def fit_periods(points: Array, periods: Array) -> Geometry:
    seams, crossed = np.zeros(len(periods)), np.zeros(len(periods))
    for j in np.flatnonzero(periods):
        period, values = periods[j], np.unique(points[:, j] % periods[j])
        gaps = np.diff(values, append=values[0] + period)
        # Against the usual gap, so that a coarse lattice has no voids.
        is_void = gaps.max() > max(
            _LEAST_VOID * period, (np.log(len(values)) + _BEYOND_CHANCE) * np.median(gaps)
        )
        if is_void or len(values) < 3:
            seams[j] = values[gaps.argmax()] + gaps.max() / 2
        else:
            values = np.sort(points[:, j] % period)
            run = int(_SEAM_SHARE * len(values)) + 1
            # Ties in a rounded column must not be broken by how it was shifted.
            spans = ((np.r_[values[run:], values[:run] + period] - values) / period).round(9)
            seams[j], crossed[j] = values[spans.argmax()] + spans.max() * period * _SEAM_PLACE, 1
    return Geometry(periods, _starts(points, periods), seams, crossed)


def fit_sphere(points: Array, weights: Array, periods: Array) -> Geometry:
    """Put the pole where the rows repel it least, and the first axis along their spread.

    ``periods`` (D,) are 0 for the first two columns.
    """
    vectors, weights = unit_vectors(points[:_PROBED_ROWS, :2]), weights[:_PROBED_ROWS]
    # The candidates turn with the rows.
    poles = np.vstack(
        [
            -weights @ vectors + 1e-9 * vectors[0],
            *(
                sign * (vectors[:_POLES:3] + np.roll(vectors[:_POLES:3], 1, axis=0))
                for sign in (1, -1)
            ),
            np.cross(vectors[:_POLES:3], np.roll(vectors[:_POLES:3], 1, axis=0)),
        ]
    )
    norms = np.linalg.norm(poles, axis=1, keepdims=True)
    poles = (poles / np.maximum(norms, 1e-300))[norms[:, 0] > 1e-12]
    centre = -poles[((2 - 2 * poles @ vectors.T + _SOFTENING) ** -2 @ weights).argmin()]
    offsets = vectors - np.outer(vectors @ centre, centre)
    first = np.linalg.eigh((offsets.T * weights) @ offsets)[1][:, -1]
    first -= (first @ centre) * centre
    if np.linalg.norm(first) < 0.5:  # the rows have no spread to speak of
        first = np.cross(centre, np.eye(3)[np.abs(centre).argmin()])
    first *= np.copysign(1 / np.linalg.norm(first), offsets[0] @ first)
    turn, others = np.array([first, np.cross(centre, first), centre]), fit_periods(points, periods)
    periods = np.r_[360.0, periods[1:]]
    return others._replace(periods=periods, starts=_starts(points, periods), turn=turn)


def _starts(points: Array, periods: Array) -> Array:
    """Follow the input: from zero, from minus half a period, or else from its least value."""
    low, high = points.min(axis=0), points.max(axis=0)
    is_centred = (low < 0) & (np.maximum(-low, high) <= periods * (0.5 + _OVERSTEP))
    return np.where(
        is_centred, -periods / 2, np.where((low >= 0) & (high <= periods * (1 + _OVERSTEP)), 0, low)
    )
