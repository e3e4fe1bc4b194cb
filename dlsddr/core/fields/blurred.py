"""The field of the blurred rows: a Gaussian for each small cell of them."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import AscentOptions, Fit, Sites
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.blur.cells import Cells
from dlsddr.core.fields.mixture import OnGaussians
from dlsddr.core.gaussians.truncated import GaussianSum, build_gaussians
from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import Space

#: In the columns' own spreads. A point further from every kernel is out of reach.
FARTHEST = 10.0
# Set by trial on `benchmarks.maps`. A ridge that is wider than so many kernels is measured as if it
# were not; with more, its flanks lie on its neighbours.
_WIDEST = 2.0
# In half of so many steps nearly every point has reached a ridge. One that has not climbs so many.
_SETTLED, _CLIMBING_STEPS = 100, 3


class _Stored(NamedTuple):
    gaussians: GaussianSum
    width: float  # the standard deviation of the blur at a usual row


class BlurredField(_Stored, OnGaussians):
    kernels = None
    follows_counts = True

    def ridge_scales(self, kernels: Array, widths: Array, dim: int) -> tuple[Array, Array, Array]:
        across, lengths = kernels[:, dim:], kernels[:, :dim].prod(axis=1) ** (1 / dim)
        return dim**0.5 * across[:, 0], lengths, widths.clip(across, _WIDEST * across)

    def move(self, points: Array, options: AscentOptions, reach: Reach = EVERYWHERE) -> Ascent:
        """The kernels have no tails, so a point beyond them all starts on the nearest.

        One that goes to and fro beside a ridge climbs a little, and has half of its steps anew.
        """
        spare = options.max_iter // 2 if options.ridge_dim and options.max_iter > _SETTLED else 0
        ascent = super().move(points, options._replace(max_iter=options.max_iter - spare), reach)
        is_restless = (ascent.status == Status.OUT_OF_ITERATIONS) & (spare > 0)
        lost = np.flatnonzero((ascent.status == Status.OUT_OF_REACH) | is_restless)
        closest = self.nearest(self.gaussians.space.wrap(points[lost]), FARTHEST)
        lost, starts = lost[closest >= 0], self.gaussians.means.T[closest[closest >= 0]]
        starts[is_restless[lost]] = (
            super().move(starts[is_restless[lost]], AscentOptions(_CLIMBING_STEPS)).ends
        )
        again = super().move(starts, options._replace(max_iter=spare or options.max_iter), reach)
        for old, new in zip(ascent, again, strict=True):
            old[lost] = new
        return ascent


def blurred_fit(space: Space, cells: Cells, covariances: Array) -> Fit:
    """Give the ``cells`` the ``covariances`` (K, D, D), which include their blur."""
    gaussians, _ = build_gaussians(cells.weights, cells.means, covariances, space=space)
    logs = np.log(cells.widths) - space.log_stretch(cells.means) / 2
    field = BlurredField(gaussians, float(np.exp(np.average(logs, weights=cells.weights))))
    sites = Sites(np.arange(len(gaussians.weights)), gaussians.means.T, gaussians.weights)
    return Fit(field, sites, Reach(-1e300, np.inf, np.inf), space)
