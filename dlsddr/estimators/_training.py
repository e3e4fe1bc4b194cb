"""What every fit starts from: a sample, the working coordinates, and a way to read all rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import dask.array as da
import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.catalogue.footprint import Footprint, WorkingFootprint
from dlsddr.core.jit import Array
from dlsddr.core.sample.observations import LARGEST_VALUE, Observations
from dlsddr.core.sample.rounding import rounding_steps
from dlsddr.core.sample.sampling import Sample
from dlsddr.core.sample.scaling import Scaler
from dlsddr.core.sample.stream import Stream
from dlsddr.engine.sweep import LazyRows
from dlsddr.estimators._request import FitRequest
from dlsddr.estimators._search import Search

# The rows of a task, where the sample is all that the fit sees. Fewer cost more in scheduling.
_BLOCK_ROWS = 2**15
# On the sphere. So few rows before the pole of the projection cannot show a peak.
_POLAR_ROWS = 20
# The points on each side of the grid by which a box of longitude and latitude is laid out flat.
_GRID_POINTS = 64


class Training(NamedTuple):
    """It holds nothing of the input but its sample, if that `is_held`, so a task can take it."""

    request: FitRequest
    sample: Sample
    scaler: Scaler
    needs_graph: bool  # whether the structure of a wide table fills too many axes for a density
    distinct: Observations  # the sample's distinct rows as they are, weighted like `observed`
    observed: Observations
    source: LazyRows | None  # None if the sample is all that the fit may see
    stream: Stream  # prepares the blocks of `rows`
    search: Search
    rng: np.random.Generator
    left_out: Array  # (n,) the squared working length of each distinct row that the scaler drops
    footprint: WorkingFootprint | None = None  # with randoms

    @property
    def is_held(self) -> bool:
        return self.source is None

    @property
    def rows(self) -> LazyRows:
        """All rows that the fit sees."""
        held = self.observed.points, self.observed.weights
        chunks = _BLOCK_ROWS, -1
        return self.source or LazyRows(*(da.from_array(a, chunks[: a.ndim], False) for a in held))

    @property
    def recorded(self) -> tuple[LazyRows, Stream]:
        """All rows that the fit sees, and what prepares them without spreading their ties."""
        rows = self._replace(observed=self.distinct).rows
        return rows, replace(self.stream, roundings=(), atoms=(), piles=None)

    @property
    def rounding(self) -> Array:
        """The working step (R,) to which each column is rounded, or 0."""
        found = self.observed.roundings or [None] * len(self.scaler.kept)
        return rounding_steps([each if each and each.is_lattice else None for each in found])

    @property
    def total(self) -> float:
        """The weight of all rows, in the input's units."""
        return self.sample.unit * self.sample.counts.sum()

    @property
    def unit(self) -> float:
        """The input's weight that one observation of `rows` stands for."""
        return self.total / self.distinct.weights.sum() if self.is_held else self.stream.unit

    @property
    def bounds(self) -> Array:
        """The working range (2, R) of the input; unbounded where it is not a box."""
        if curvature := self.scaler.space.curvature:
            farthest = np.sort(np.abs(self.observed.points[:, :2]).max(axis=1))[-_POLAR_ROWS:][0]
            sides = np.full(len(self.scaler.kept), np.inf)
            sides[:2] = max(farthest, 2 / np.sqrt(curvature))
            return np.outer([-1, 1], sides)
        if self.scaler.geometry or self.scaler.directions is not None:
            return np.outer([-np.inf, np.inf], np.ones(len(self.scaler.kept)))
        return self.scaler.enter(self.sample.bounds)

    @property
    def covered(self) -> Array:
        """A working box (2, R) that holds `rows`, but for any next to the pole of a sphere."""
        parts = [self.observed.points]
        if not self.is_held:
            low, high = self.sample.bounds
            sides = np.linspace(low, high, _GRID_POINTS if self.scaler.is_sphere else 2)
            corners = np.stack(np.meshgrid(*sides.T), -1) if self.scaler.geometry else sides
            parts.append(self.scaler.enter(corners.reshape(-1, sides.shape[1])))
        places = np.vstack(parts).clip(-LARGEST_VALUE, LARGEST_VALUE)
        return np.array([[column.min(), column.max()] for column in places.T]).T

    def within(self, footprint: Footprint, dispersion: float) -> "Training":
        """Count each observation as one over the ``dispersion``."""
        observed, distinct = (
            replace(rows, weights=rows.weights / dispersion)
            for rows in (self.observed, self.distinct)
        )
        stream = (
            self.stream
            if self.is_held
            else replace(self.stream, unit=self.stream.unit * dispersion)
        )
        working = WorkingFootprint(footprint, self.scaler)
        return self._replace(observed=observed, distinct=distinct, stream=stream, footprint=working)

    def replicate(self, seed: int) -> "Training":
        """Give the rows the weights of one Bayesian bootstrap replicate."""
        rng = np.random.default_rng(seed)
        stream = self.stream if self.is_held else replace(self.stream, replicate=seed + 1)
        observed, distinct = self.observed.resample(rng), self.distinct.resample(rng.spawn(1)[0])
        return self._replace(observed=observed, distinct=distinct, stream=stream, rng=rng)


class Refittable(NamedTuple):
    """A fit, and how to repeat it on reweighted rows with all that was chosen held fixed."""

    fit: Fit
    refit: Callable[[Training], Fit]
    seeds: Array | None = None  # (n, D) from which to look for ridges, in place of the fit's sites
