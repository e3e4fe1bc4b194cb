"""The field of large inputs: a sum of local pieces."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import Motion
from dlsddr.core.ascent.mean_shift import EVERYWHERE, Ascent, Reach, ascend
from dlsddr.core.jit import Array
from dlsddr.core.local.pieces import Pieces
from dlsddr.core.ratios.log_density import derivatives

#: A point may start wherever a piece reaches it.
COVERED = Reach(-1e300, np.inf, np.inf)


class LocalField(NamedTuple):
    pieces: Pieces

    @property
    def n_centers(self) -> int:
        return len(self.pieces.weights)

    @property
    def needs_rows(self) -> bool:
        return False

    def has_order(self, order: int) -> bool:
        return True

    def gradient(self, points: Array) -> Array:
        return derivatives(self.pieces, points, "gradient")[0]

    def move(self, points: Array, motion: Motion, reach: Reach = EVERYWHERE) -> Ascent:
        return ascend(self.pieces, points, reach=reach, **motion._asdict())
