"""The field of ``preset="paper"``: a kernel sum for each derivative."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from dlsddr.core.ascent.field import Motion
from dlsddr.core.ascent.fixed_point import iterate
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach
from dlsddr.core.jit import Array
from dlsddr.core.modes.peaks import Basins, Grouping
from dlsddr.core.ratios.basis import DerivativeBasis, Moments, Rows
from dlsddr.core.ratios.kernel_sums import Ratios, assemble, derivative_indices, evaluate_ratios
from dlsddr.core.ratios.log_density import CUTOFF
from dlsddr.core.ratios.selection import solve
from dlsddr.core.sample.observations import Observations
from dlsddr.errors import InputError

# End points within this share of the mean width are at the same mode.
_MERGE_RADIUS = 0.1


class PaperField(NamedTuple):
    ratios: Ratios

    @property
    def seeds(self) -> Array:
        return self.ratios.centers

    @property
    def is_full(self) -> bool:
        return False  # the recipe is as published

    @property
    def is_too_wide(self) -> bool:
        return False

    @property
    def lumps(self) -> None:
        return None

    @property
    def n_centers(self) -> int:
        return len(self.seeds)

    def has_order(self, order: int) -> bool:
        needed = [derivative_indices(self.seeds.shape[1], k + 1) for k in range(order)]
        return np.array_equal(self.ratios.indices, np.concatenate(needed))

    def gradient(self, points: Array) -> Array:
        return evaluate_ratios(self.ratios, points)[:, : points.shape[1]]

    def log_density(self, points: Array) -> Array:
        raise InputError(
            'With preset="paper" there is a gradient but no density: use the default preset.'
        )

    def move(self, points: Array, motion: Motion, reach: Reach = EVERYWHERE) -> Ascent:
        return iterate(self.ratios, points, reach=reach, **motion._asdict())

    def measure_reach(self, observed: Observations) -> Reach:
        return Reach(-np.inf, CUTOFF / 2, np.inf)

    def peak_metric(self, place: Array) -> Array:
        return np.eye(len(place)) / (_MERGE_RADIUS * self.ratios.widths.mean())

    def group(self, basins: Basins, observed: Observations, min_size: float) -> Grouping:
        """Join peaks that touch, then give those of small clusters to the nearest large one."""
        places, sizes = basins.peaks.places, basins.sizes
        distances, radius = cdist(places, places), _MERGE_RADIUS * self.ratios.widths.mean()
        _, groups = connected_components(distances < 2 * radius, directed=False)
        totals = np.bincount(groups, sizes)
        large = np.flatnonzero(totals[groups] >= min(max(min_size, 1e-300), totals.max()))
        by_size = np.argsort(-sizes, kind="stable")
        leaders = by_size[np.unique(groups[by_size], return_index=True)[1]][groups]
        nearest_large = large[distances[:, large].argmin(axis=1)]
        return Grouping(*np.unique(leaders[nearest_large], return_inverse=True)[::-1])


@dataclass(frozen=True)
class PaperRecipe:
    bases: list[DerivativeBasis]
    penalties: list[float]
    nonnegative: bool

    def from_moments(self, moments: list[Moments]) -> PaperField:
        coefficients = [
            solve(sums, np.array([penalty]), self.nonnegative)[:, 0]
            for sums, penalty in zip(moments, self.penalties, strict=True)
        ]
        return PaperField(assemble(self.bases, coefficients))

    def refit(self, observed: Observations) -> PaperField:
        rows = Rows(observed.points, observed.weights, np.zeros(len(observed)))
        return self.from_moments([basis.moments(rows) for basis in self.bases])
