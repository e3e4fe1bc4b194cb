"""Fit a field again to reweighted rows, with everything that was selected held fixed."""

from dataclasses import dataclass, replace

import numpy as np

from dlsddr.core.basis import DerivativeBasis, GradientBasis, Moments, Rows
from dlsddr.core.em import Kernels
from dlsddr.core.evidence import Evidence
from dlsddr.core.growth import polish
from dlsddr.core.jit import plain
from dlsddr.core.lens import Lens
from dlsddr.core.potential import Potential, bare
from dlsddr.core.ratios import Ratios, assemble
from dlsddr.core.selection import solve


@dataclass(frozen=True)
class PotentialRecipe:
    base: Kernels
    lens: Lens
    basis: GradientBasis | None  # None if the base alone predicts best
    penalty: float
    nonnegative: bool

    def from_moments(self, moments: Moments) -> Potential:
        assert self.basis is not None
        coefficients = solve(moments, np.array([self.penalty]), self.nonnegative)[:, 0]
        lens, centers, widths = map(
            plain, (self.lens.forward, self.basis.centers, self.basis.widths)
        )
        return Potential(self.base.mixture, lens, centers, widths, coefficients * widths)

    def refit(self, evidence: Evidence) -> Potential:
        base = polish(evidence, self.base)
        if self.basis is None:
            return bare(base.mixture)
        moments = self.basis.moments(self.lens.rows(evidence, base.mixture))
        return replace(self, base=base).from_moments(moments)


@dataclass(frozen=True)
class RatiosRecipe:
    bases: list[DerivativeBasis]
    penalties: list[float]
    nonnegative: bool

    def from_moments(self, moments: list[Moments]) -> Ratios:
        coefficients = [
            solve(sums, np.array([penalty]), self.nonnegative)[:, 0]
            for sums, penalty in zip(moments, self.penalties, strict=True)
        ]
        return assemble(self.bases, coefficients)

    def refit(self, evidence: Evidence) -> Ratios:
        rows = Rows(evidence.points, evidence.weights, np.zeros(len(evidence)))
        return self.from_moments([basis.moments(rows) for basis in self.bases])


Recipe = PotentialRecipe | RatiosRecipe
