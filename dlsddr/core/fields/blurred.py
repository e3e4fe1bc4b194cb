"""The field of the blurred rows: a Gaussian for each small cell of them."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import Fit, Motion, Sites
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.blur.cells import Cells
from dlsddr.core.fields.mixture import SumOfPieces
from dlsddr.core.jit import Array
from dlsddr.core.pieces.pieces import Pieces, build_pieces
from dlsddr.core.sample.geometry import Space

#: In the columns' own spreads. A point further from every kernel is out of reach.
FARTHEST = 10.0
# A ridge that is wider than this many kernels is measured as if it were not.
_WIDEST = 2.0
# Steps in half of which nearly every point has reached a ridge.
_SETTLED = 100


class _Stored(NamedTuple):
    pieces: Pieces
    width: float  # the standard deviation of the blur at a usual row


class BlurredField(_Stored, SumOfPieces):
    kernels = None
    follows_counts = True

    def ridge_scales(self, kernels: Array, widths: Array, dim: int) -> tuple[Array, Array, Array]:
        across, lengths = kernels[:, dim:], kernels[:, :dim].prod(axis=1) ** (1 / dim)
        return dim**0.5 * across[:, 0], lengths, widths.clip(across, _WIDEST * across)

    def move(self, points: Array, motion: Motion, reach: Reach = EVERYWHERE) -> Ascent:
        """The kernels have no tails, so a point beyond them all starts on the nearest.

        One that goes to and fro beside a ridge climbs a little, and has half of its steps anew.
        """
        spare = motion.max_iter // 2 if motion.ridge_dim and motion.max_iter > _SETTLED else 0
        ascent = super().move(points, motion._replace(max_iter=motion.max_iter - spare), reach)
        is_restless = (ascent.status == Status.OUT_OF_ITERATIONS) & (spare > 0)
        lost = np.flatnonzero((ascent.status == Status.OUT_OF_REACH) | is_restless)
        closest = self.nearest(self.pieces.space.wrap(points[lost]), FARTHEST)
        lost, starts = lost[closest >= 0], self.pieces.means.T[closest[closest >= 0]]
        starts[is_restless[lost]] = super().move(starts[is_restless[lost]], Motion(3)).ends
        again = super().move(starts, motion._replace(max_iter=spare or motion.max_iter), reach)
        for old, new in zip(ascent, again, strict=True):
            old[lost] = new
        return ascent


def blurred_fit(space: Space, cells: Cells, covariances: Array) -> Fit:
    """Give the ``cells`` the ``covariances`` (K, D, D), which include their blur."""
    pieces, _ = build_pieces(cells.weights, cells.means, covariances, space=space)
    logs = np.log(cells.widths) - space.log_stretch(cells.means) / 2
    field = BlurredField(pieces, float(np.exp(np.average(logs, weights=cells.weights))))
    sites = Sites(np.arange(len(pieces.weights)), pieces.means.T, pieces.weights)
    return Fit(field, sites, Reach(-1e300, np.inf, np.inf), space)
