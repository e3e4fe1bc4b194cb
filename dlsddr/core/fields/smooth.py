"""The field of ``preset="auto"``: one log density, a base mixture plus a kernel sum."""

from dataclasses import astuple, dataclass, replace
from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import Motion
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach, ascend
from dlsddr.core.jit import Array, plain
from dlsddr.core.mixture.em import Kernels
from dlsddr.core.mixture.growth import MAX_KERNELS, polish
from dlsddr.core.mixture.student import Mixture
from dlsddr.core.modes.flood import Landscape, flood, kernel_shares, tiling_ripple
from dlsddr.core.modes.peaks import SAME_MODE, Basins
from dlsddr.core.modes.saddles import find_saddles
from dlsddr.core.modes.tree import Tree
from dlsddr.core.modes.valleys import count_valleys
from dlsddr.core.ratios.basis import GradientBasis, Moments
from dlsddr.core.ratios.log_density import LogDensity, bare, derivatives
from dlsddr.core.ratios.selection import solve
from dlsddr.core.ratios.subspace import Subspace
from dlsddr.core.sample.observations import Observations

#: The solve is cubic in the centres.
MOST_CENTERS = 1600
# In radians. The flat tails of a wider kernel would reach round the sphere.
_WIDEST_LUMP = 0.2
_REACH_ROWS = 10_000
# Points up to this much log density below the thinnest thousandth of the rows are still tails.
_TAIL_MARGIN = 20.0


class SmoothField(NamedTuple):
    density: LogDensity

    @property
    def seeds(self) -> Array:
        return self.lumps.means

    @property
    def is_full(self) -> bool:
        # Some kernels die or lose their last split, so a full pilot may be short of its limit.
        return len(self.seeds) > 0.9 * MAX_KERNELS or self.n_centers > 0.9 * MOST_CENTERS

    @property
    def is_too_wide(self) -> bool:
        widest = 1 / np.linalg.svd(self.lumps.whiteners, compute_uv=False).min()
        return bool(widest**2 * self.density.curvature > _WIDEST_LUMP**2 / 4)

    @property
    def lumps(self) -> Mixture:
        return self.density.base

    @property
    def n_centers(self) -> int:
        return len(self.density.widths)

    def has_order(self, order: int) -> bool:
        return True

    def gradient(self, points: Array) -> Array:
        return derivatives(self.density, points, "gradient")[0]

    def log_density(self, points: Array) -> Array:
        return derivatives(self.density, points, "height")[0]

    def move(self, points: Array, motion: Motion, reach: Reach = EVERYWHERE) -> Ascent:
        return ascend(self.density, points, reach=reach, **motion._asdict())

    def measure_reach(self, observed: Observations) -> Reach:
        points = observed.points[:_REACH_ROWS]
        heights, remoteness = derivatives(self.density, points, "base_height", "remoteness")
        lowest = float(np.quantile(heights, 0.001)) - _TAIL_MARGIN - points.shape[1]
        if len(self.seeds) > 1 or not len(self.density.widths):
            return Reach(lowest, np.inf, np.inf)
        # One base kernel knows little: away from the centres, the model is a guess.
        usual, rare = np.quantile(remoteness, [0.995, 0.999])
        return Reach(lowest, float(9 * rare), float(usual))

    def peak_metric(self, place: Array) -> Array:
        """Return W / `SAME_MODE`, where W'W is the stiffness."""
        (stiffness,) = derivatives(self.density, place[None], "stiffness")
        return np.linalg.cholesky(stiffness[0, ::-1, ::-1])[::-1, ::-1].T / SAME_MODE

    def group(self, basins: Basins, observed: Observations, min_size: float) -> Tree:
        places, weights = basins.peaks.places, kernel_shares(self.lumps) * basins.sizes.sum()
        kernels = basins.seed_peaks, self.log_density(self.seeds), weights
        land = Landscape(places, self.log_density(places), basins.sizes, *kernels)
        saddles = find_saddles(self.density, basins.peaks, basins.seed_peaks)
        ripple = tiling_ripple(self.lumps)
        passes = count_valleys(saddles, observed, self.lumps, land, ripple)
        return flood(land, passes, ripple, min_size)


@dataclass(frozen=True)
class SmoothRecipe:
    base: Kernels
    subspace: Subspace
    basis: GradientBasis | None  # None if the base alone predicts best
    penalty: float
    nonnegative: bool
    curvature: float

    def from_moments(self, moments: Moments) -> SmoothField:
        assert self.basis is not None
        coefficients = solve(moments, np.array([self.penalty]), self.nonnegative)[:, 0]
        forward, centers, widths = map(plain, (self.subspace.forward, *astuple(self.basis)))
        density = LogDensity(
            self.base.mixture, forward, centers, widths, coefficients * widths, self.curvature
        )
        return SmoothField(density)

    def refit(self, observed: Observations) -> SmoothField:
        base = polish(observed, self.base)
        if self.basis is None:
            return SmoothField(bare(base.mixture, self.curvature))
        moments = self.basis.moments(self.subspace.rows(observed, base.mixture))
        return replace(self, base=base).from_moments(moments)
