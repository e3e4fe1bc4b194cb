"""Cut a level's bricks into patches that tasks can fit apart.

Patches overlap by a halo, and each keeps only what it finds for its own bricks (as in the
restricted additive Schwarz method).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import F32, Array, take
from dlsddr.core.spline.basis import SIDE, grid
from dlsddr.core.spline.bins import BIN_BITS
from dlsddr.core.spline.bricks import positions_in, wrapped
from dlsddr.core.spline.lattice import Lattice

# Set on `benchmarks.scale`. Each trades a task's memory against the work that is done twice.
# In bricks. Nodes at the halo's outer rim cannot be fitted, which upsets those in the next brick.
_HALO = 2
# In bricks, the side of a patch that is wide enough for its halo to be the lesser part.
_AMPLE_SIDE = 8 * _HALO
#: A patch whose cubes have more values than this is split.
MOST_VALUES = 2**23
# A patch that is fitted for one level only may have so many times the usual bins.
_SPARE_BINS = 3


class Region(NamedTuple):
    """Bricks of one level, and what the levels above have left for them."""

    corners: Array  # (B, D) whole numbers
    cubes: Array  # (B, 7 ** D) the coefficients of the log density so far, in rows to a cell
    evidence: Array  # (B, 4 ** D) from 0 to 1, how surely the level above found structure
    weights: Array  # (B,) of the rows
    is_own: Array  # (B,) or else in the halo


class Patch(NamedTuple):
    level: int
    region: Region


def root_patch(lattice: Lattice) -> Patch:
    cubes = lattice.root_cubes() + F32(np.log(lattice.cell(0)).sum())
    every, evidence = (
        np.ones(len(cubes), bool),
        np.ones((len(cubes), SIDE ** len(lattice.roots)), F32),
    )
    return Patch(0, Region(lattice.root_corners(), cubes, evidence, 0.0 * every, every))


def near_own(corners: Array, is_own: Array, periods: Array) -> Array:
    """Mark the bricks that are a patch's own, or lie in its halo."""
    near, steps = np.r_[is_own, False], grid(3, corners.shape[1]) - 1
    for _ in range(_HALO):
        others = np.flatnonzero(~near[:-1])
        around = positions_in(corners, wrapped(corners[others, None] + steps, periods))
        near[others] = near[around].any(axis=1)
    return near[:-1]


def brick_bins(size: int) -> int:
    """Return the bins that serve a brick for three levels."""
    return 1 << size * (BIN_BITS + 2)


def ample_bricks(size: int) -> int:
    """Return the bricks of a patch that is wide enough for its halo to be the lesser part."""
    return _AMPLE_SIDE**size


def split_patch(patch: Patch, lattice: Lattice, most: int) -> Iterator[Patch]:
    """Halve a patch at the median until it is small enough for a task with ``most`` bins."""
    level, region = patch
    size, periods = region.corners.shape[1], lattice.periods(level)
    waiting = [(np.arange(len(region.corners)), region.is_own)]
    while waiting:
        bricks, is_own = waiting.pop()
        corners, own = region.corners[bricks], np.flatnonzero(is_own)
        needed = np.minimum(region.weights[bricks], brick_bins(size))
        has_room = 3 * len(bricks) * region.cubes.shape[1] <= MOST_VALUES
        # In a smaller patch the halo would be nearly all the work.
        if (has_room and _has_enough_bins(needed, size, most)) or len(own) <= SIDE**size:
            yield Patch(level, take(region, bricks)._replace(is_own=is_own))
            continue
        order = own[np.argsort(corners[own, np.ptp(corners[own], axis=0).argmax()], stable=True)]
        middle = np.searchsorted(np.cumsum(needed[order]), needed[own].sum() / 2)
        for half in np.split(order, [middle.clip(1, len(own) - 1)])[::-1]:
            is_own = np.bincount(half, minlength=len(bricks)) > 0
            near = near_own(corners, is_own, periods)
            waiting.append((bricks[near], is_own[near]))


def _has_enough_bins(needed: Array, size: int, most: int) -> bool:
    """Tell whether a patch gains nothing from halving, if its bricks need so many bins (B,)."""
    if needed.max() * (SIDE + 2 * _HALO) ** size <= most:
        return needed.sum() <= most
    # Even the smallest patch would get bins for one level only, so let it be as large as it may.
    return np.minimum(needed, 1 << size * BIN_BITS).sum() <= _SPARE_BINS * most
