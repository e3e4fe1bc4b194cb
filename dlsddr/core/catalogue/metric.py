"""Distances in the input's units: flat, with periods, or in degrees of arc."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.sample.cosine import unit_rows
from dlsddr.core.sample.geometry import RADIUS, Space, unit_vectors


class Metric(NamedTuple):
    """Directions are embedded as points of a sphere, where all ways are then straight."""

    periods: Array  # (D,) 0 where a column does not wrap
    is_sphere: bool = False  # the first two columns are longitude and latitude
    is_cosine: bool = False
    arcs: Array | float = 1.0  # (D - 2,) on the sphere, the degrees for a unit of each other column

    def embed(self, points: Array) -> Array:
        if self.is_sphere:
            return np.c_[RADIUS * unit_vectors(points[:, :2]), self.arcs * points[:, 2:]]
        points = points.astype(np.float64, copy=False)
        return RADIUS * unit_rows(points) if self.is_cosine else points

    @property
    def space(self) -> Space:
        """That of the embedded points."""
        periods = np.r_[0, 0, 0, self.arcs * self.periods[2:]] if self.is_sphere else self.periods
        return Space(np.zeros(len(periods)), periods, 0.0)

    def onto_sphere(self, embedded: Array) -> Array:
        """Move points of a chord out to its arc."""
        if not self.is_sphere:
            return embedded
        return np.c_[RADIUS * unit_rows(embedded[:, :3]), embedded[:, 3:]]

    def lengths(self, ways: Array) -> Array:
        """Return the true lengths of the ``ways`` (n, E) between embedded points."""
        curved = ways.shape[1] if self.is_cosine else 3 * self.is_sphere
        chords, rest = (np.einsum("na,na->n", p, p) for p in np.hsplit(ways, [curved]))
        if curved:
            rest += (2 * RADIUS * np.arcsin(np.minimum(np.sqrt(chords) / (2 * RADIUS), 1))) ** 2
        return np.sqrt(rest)

    def as_compass(self, places: Array, ways: Array) -> Array:
        """Turn ``ways`` (n, E) at embedded ``places`` to the east, the north and any other axes."""
        if not self.is_sphere:
            return ways
        angles = np.arctan2(places[:, 1], places[:, 0])
        east = np.c_[-np.sin(angles), np.cos(angles), 0 * angles]
        north = np.cross(unit_rows(places[:, :3]), east)
        return np.c_[(ways[:, :3] * east).sum(1), (ways[:, :3] * north).sum(1), ways[:, 3:]]
