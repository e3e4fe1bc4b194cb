"""The field of large inputs: a sum of local pieces."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import Motion
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach, ascend
from dlsddr.core.jit import Array, plain, plain_parts
from dlsddr.core.local.pieces import Pieces, unpack
from dlsddr.core.local.tree import nearest
from dlsddr.core.ratios.log_density import derivatives

#: A point may start wherever a piece reaches it.
COVERED = Reach(-1e300, np.inf, np.inf)


class LocalField(NamedTuple):
    pieces: Pieces

    @property
    def n_centers(self) -> int:
        return len(self.pieces.weights)

    def has_order(self, order: int) -> bool:
        return True

    def gradient(self, points: Array) -> Array:
        return derivatives(self.pieces, points, "gradient")[0]

    def log_density(self, points: Array) -> Array:
        order = np.arange(len(points))[self.pieces.order(points)]
        heights = np.empty(len(points))
        heights[order] = derivatives(self.pieces, points[order], "height")[0]
        # Beyond all pieces, the nearest one goes on as a Gaussian.
        beyond = np.flatnonzero(np.isneginf(heights))
        closest = nearest(plain_parts(self.pieces), plain(points[beyond]), np.inf)
        means, precisions = unpack(self.pieces, closest)
        offsets = self.pieces.space.between(means, points[beyond])
        distances = np.einsum("na,nab,nb->n", offsets, precisions, offsets)
        heights[beyond] = self.pieces.log_peaks[closest] - distances / 2
        return heights

    def move(self, points: Array, motion: Motion, reach: Reach = EVERYWHERE) -> Ascent:
        return ascend(self.pieces, points, reach=reach, **motion._asdict())
