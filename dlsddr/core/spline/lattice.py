"""Where the bricks of every level lie, and the log density that the first level starts from."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import F32, Array
from dlsddr.core.sample.geometry import Space
from dlsddr.core.spline.basis import REACHING, SIDE, grid

#: Deeper levels would be lost in the rounding of a double.
DEEPEST = 45
#: On one axis. It bounds the first level of a long, thin period.
MOST_ROOTS = 32
# In roots. The rows stay a cell and a half from each rim, where B-splines are not whole.
_RIMS = 0.75
# In roots. It is a third of a bin on every level, so that no plane of rows meets a border.
_OFF_MIDDLE = 1 / 48


class Lattice(NamedTuple):
    """The roots are the bricks of level 0. Each level halves them on every axis."""

    origin: Array  # (D,) in working coordinates
    sides: Array  # (D,) of a root
    roots: Array  # (D,) how many
    wraps: Array  # (D,) 1 where those make up a period

    def periods(self, level: int) -> Array:
        """Return the period of each axis in bricks, or 0."""
        return self.wraps * self.roots << level

    def cell(self, level: int) -> Array:
        return self.sides / SIDE / 2.0**level

    def root_corners(self) -> Array:
        return np.argwhere(np.ones(self.roots))

    def root_cubes(self) -> Array:
        """Return the coefficients (roots, 7 ** D) of `faint_gaussian`."""
        nodes = SIDE * self.root_corners()[:, None] + grid(REACHING, len(self.roots)) - 1
        top, precisions = self.faint_gaussian()
        return (top - (nodes - SIDE * self.roots / 2) ** 2 @ precisions / 2).astype(F32)

    def faint_gaussian(self) -> tuple[float, Array]:
        """Return its log density at the middle, and its precisions (D,) in cells of a root.

        It holds less than a row, and makes empty space slope towards the rows.
        """
        return -float(np.log(self.sides * self.roots).sum()), (1 - self.wraps) / self.roots**2


def lay_out(bounds: Array, space: Space) -> Lattice:
    """Cover the working ``bounds`` (2, D) with cells that are as near to cubes as periods allow."""
    wraps, extents = space.periods > 0, np.maximum(np.ptp(bounds, axis=0), 1e-9)
    side = space.periods[wraps].min() if wraps.any() else SIDE * extents.max()
    roots = np.where(wraps, np.rint(space.periods / side), np.ceil(extents / side + _RIMS - 1e-9))
    roots = roots.clip(1, MOST_ROOTS).astype(np.int64)
    sides = np.where(wraps, space.periods / roots, np.maximum(side, extents / (roots - _RIMS)))
    origin = np.where(wraps, space.lows, bounds.mean(axis=0) - sides * (roots / 2 + _OFF_MIDDLE))
    return Lattice(origin, sides, roots, wraps.astype(np.int64))
