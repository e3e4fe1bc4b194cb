"""The field of a wide table: a round Gaussian kernel on the mean of each small group of rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.jit import Array
from dlsddr.core.sample.neighbours import closeness, half_squares

# In kernel widths. A shorter step ends a climb, as single precision cannot resolve it.
_TOLERANCE = 1e-2
# In log density. A kernel so far below the nearest would be a slow subnormal number.
_NEGLIGIBLE = -60


class MicroclusterField(NamedTuple):
    means: Array  # (S, R) float32
    weights: Array  # (S,) in observations
    variance: float
    left_out: float | None = None  # a row's usual squared length beyond the axes; from format 4

    def excess(self, left_out: Array) -> Array:
        """Return by how much rows exceed that."""
        return (left_out - (self.left_out or 0)).clip(0)

    @property
    def has_density(self) -> bool:
        return True

    @property
    def n_centers(self) -> int:
        return len(self.means)

    @property
    def n_parts(self) -> int:
        return len(self.means)

    def has_order(self, order: int) -> bool:
        return order == 1

    def log_kernels(self, points: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Yield some ``points`` at a time, their log kernels (m, S), and a term (m,) to add."""
        width = np.float32(np.sqrt(self.variance))
        points = points.astype(np.float32, copy=False) / width
        for some, scores in closeness(points, self.means / width):
            yield some, scores, -half_squares(points[some])

    def _shifted(self, points: Array) -> tuple[Array, Array]:
        """Return the log density at ``points``, and where a step of mean shift takes them."""
        heights, ends = np.empty(len(points)), np.empty(points.shape)
        for some, scores, term in self.log_kernels(points):
            tops = scores.max(axis=1)
            pulls = np.exp((scores - tops[:, None]).clip(_NEGLIGIBLE)) * self.weights.astype(
                np.float32
            )
            totals = pulls.sum(axis=1)
            heights[some], ends[some] = np.log(totals) + tops + term, pulls @ self.means
            ends[some] /= totals[:, None]
        return heights, ends

    def log_density(self, points: Array) -> Array:
        return self._shifted(points)[0]

    def gradient(self, points: Array) -> Array:
        return (self._shifted(points)[1] - points) / self.variance

    def move(self, points: Array, options: AscentOptions, reach: Reach = EVERYWHERE) -> Ascent:
        ascent, rows = Ascent.start(points), np.arange(len(points))
        for _ in range(options.max_iter):
            starts = ascent.ends[rows]
            ascent.ends[rows], ascent.steps[rows] = self._shifted(starts)[1], ascent.steps[rows] + 1
            has_ended = 2 * half_squares(ascent.ends[rows] - starts) < _TOLERANCE**2 * self.variance
            ascent.status[rows[has_ended]], rows = Status.CONVERGED, rows[~has_ended]
            if not len(rows):
                break
        return ascent
