"""The paper's held-out loss of a blur, for each elongation of its kernels.

Whole cells are held out, of about half the blur's width. So the rows of a clump share a fold, and
cannot confirm each other.
"""

import numpy as np
from scipy.special import expit

from dlsddr.core.ascent.field import DensityField
from dlsddr.core.blur.cells import Cells, coarser, names_of
from dlsddr.core.jit import take

# In the peak density of one cell's kernel. It is added, as a kernel's logarithm ends in a cliff.
# Set on `benchmarks.clumps`: with less, a few held-out outliers decide the loss.
_BACKGROUND = 0.1
# A tile's side is 2 to this power cells: so wide that few of them lie on its rim.
_TILE_LEVELS = 6


def some_tiles(cells: Cells, most: int) -> Cells:
    """Return at ``most`` so many cells, as whole tiles in a fixed order."""
    tiles = names_of(coarser(cells.corners, _TILE_LEVELS))
    return take(cells, np.lexsort((*cells.corners.T, tiles))[:most])


def split_fold(cells: Cells, fold: int, n_folds: int) -> tuple[Cells, Cells]:
    """Return the cells outside a ``fold``, and those in it."""
    is_held = names_of(cells.corners) % n_folds == fold
    return take(cells, ~is_held), take(cells, is_held)


def held_out_loss(field: DensityField, held: Cells, usual: float) -> float:
    """Return the mean of |g|^2 + 2 div g (J in the paper), in each cell's own width.

    g is the gradient of the log density, and ``usual`` the weight of a cell.
    """
    found, size = field.at(held.means, 2), held.means.shape[1]
    background = np.log(_BACKGROUND * usual) - size * np.log(np.sqrt(2 * np.pi) * held.widths)
    shares, squares = expit(found.height - background), (found.gradient**2).sum(axis=1)
    bends = np.trace(found.hessian, axis1=1, axis2=2) + squares
    return float(np.mean(shares * (2 * bends - shares * squares) * held.widths**2))
