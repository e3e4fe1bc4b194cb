"""The field of ``preset="paper"``: a kernel sum for each derivative."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.ascent.fixed_point import iterate
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach
from dlsddr.core.jit import Array
from dlsddr.core.ratios.basis import DerivativeBasis, Moments, Rows
from dlsddr.core.ratios.kernel_sums import Ratios, assemble, derivative_indices, evaluate_ratios
from dlsddr.core.ratios.log_density import CUTOFF
from dlsddr.core.ratios.selection import solve
from dlsddr.core.sample.observations import Observations
from dlsddr.errors import InputError

PAPER_REACH = Reach(-np.inf, CUTOFF / 2, np.inf)


class PaperField(NamedTuple):
    ratios: Ratios

    @property
    def n_centers(self) -> int:
        return len(self.ratios.centers)

    @property
    def has_density(self) -> bool:
        return False

    def has_order(self, order: int) -> bool:
        needed = [derivative_indices(self.ratios.centers.shape[1], k + 1) for k in range(order)]
        return np.array_equal(self.ratios.indices, np.concatenate(needed))

    def gradient(self, points: Array) -> Array:
        return evaluate_ratios(self.ratios, points)[:, : points.shape[1]]

    def log_density(self, points: Array) -> Array:
        raise InputError(
            'With preset="paper" there is a gradient but no density: use the default preset.'
        )

    def move(self, points: Array, options: AscentOptions, reach: Reach = EVERYWHERE) -> Ascent:
        return iterate(self.ratios, points, reach=reach, **options._asdict())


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
