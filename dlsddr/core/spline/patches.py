"""Cut a level's bricks into patches that tasks can fit apart, and bin the rows for them.

Patches overlap by a halo, and each keeps only what it finds for its own bricks (as in the
restricted additive Schwarz method).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dlsddr.core.hashing import make_table, slot_of
from dlsddr.core.jit import F32, Array, kernel, plain, take
from dlsddr.core.sample.stream import Prepared
from dlsddr.core.spline.basis import SIDE, grid
from dlsddr.core.spline.bins import (
    BIN_BITS,
    PLACE_BITS,
    Bins,
    brick_starts,
    merge_bins,
    sorted_bins,
    take_bricks,
)
from dlsddr.core.spline.bricks import HASH, distinct, names_of, positions_in, wrapped
from dlsddr.core.spline.lattice import Lattice

# In bricks. Nodes at the halo's outer rim cannot be fitted, which upsets those in the next brick.
_HALO = 2
#: A patch whose cubes have more values than this is split, which bounds the memory of a task.
MOST_VALUES = 2**23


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


def split_patch(patch: Patch, lattice: Lattice, most: int) -> Iterator[Patch]:
    """Halve a patch at the median until ``most`` bins are enough for its next three levels."""
    level, region = patch
    size, periods = region.corners.shape[1], lattice.periods(level)
    waiting = [(np.arange(len(region.corners)), region.is_own)]
    while waiting:
        bricks, is_own = waiting.pop()
        corners, own = region.corners[bricks], np.flatnonzero(is_own)
        needed = np.minimum(region.weights[bricks], brick_bins(size))
        fits = needed.sum() <= most and 3 * len(bricks) * region.cubes.shape[1] <= MOST_VALUES
        # In a smaller patch the halo would be nearly all the work.
        if fits or len(own) <= SIDE**size:
            yield Patch(level, take(region, bricks)._replace(is_own=is_own))
            continue
        order = own[np.argsort(corners[own, np.ptp(corners[own], axis=0).argmax()], stable=True)]
        middle = np.searchsorted(np.cumsum(needed[order]), needed[own].sum() / 2)
        for half in np.split(order, [middle.clip(1, len(own) - 1)])[::-1]:
            is_own = np.bincount(half, minlength=len(bricks)) > 0
            near = near_own(corners, is_own, periods)
            waiting.append((bricks[near], is_own[near]))


class Binner:
    """Bins any rows for some patches. It holds only their corners, and each of those once."""

    def __init__(self, lattice: Lattice, patches: Sequence[Patch], most: int) -> None:
        self._lattice, self._most = lattice, most
        corners = {
            level: distinct(np.vstack([p.region.corners for p in patches if p.level == level]))
            for level in sorted({patch.level for patch in patches})
        }
        self._names = {level: names_of(known) for level, known in corners.items()}
        self._bricks = [
            (p.level, positions_in(corners[p.level], p.region.corners)) for p in patches
        ]

    def __call__(self, rows: Prepared) -> list[Bins]:
        size, found = rows.points.shape[1], {}
        for level, names in self._names.items():
            keys = morton_keys(self._lattice, level, names, rows.points)
            inside = slice(None) if (keys >= 0).all() else keys >= 0
            bins = sorted_bins(keys[inside], rows.weights[inside], rows.hashes[inside] & 1)
            found[level] = bins, brick_starts(bins, len(names))
        return [
            merge_bins(size, self._most, take_bricks(*found[level], bricks))
            for level, bricks in self._bricks
        ]


def morton_keys(lattice: Lattice, level: int, names: Array, points: Array) -> Array:
    """Return each point's key, as in `Bins`, among the bricks of a level with ``names``, or -1."""
    bits, names = np.arange(11), plain(names, int)
    spread = ((np.arange(1 << 11)[:, None] >> bits & 1) << bits * points.shape[1]).sum(axis=1)
    frame = plain(lattice.origin), 2.0**level / lattice.sides, lattice.periods(level)
    return _keys(plain(points), *frame, make_table(names), names, spread)


def tree_order(lattice: Lattice, points: Array) -> Array:
    """Return the order in which ``points`` meet the bricks of every level from first to last."""
    keys = morton_keys(lattice, 0, names_of(lattice.root_corners()), points) + 1
    # Sorting keys with the row in their low bits is several times faster than `argsort`.
    row_bits = len(points).bit_length()
    keys >>= max(int(keys.max(initial=0)).bit_length() + row_bits - 63, 0)
    return np.sort(keys << row_bits | np.arange(len(points))) & (1 << row_bits) - 1


@kernel
def _keys(
    points: Array,
    origin: Array,
    scales: Array,
    periods: Array,
    table: Array,
    names: Array,
    spread: Array,
) -> Array:
    """Return each row's key, or -1. ``spread`` parts the bits of a number of eleven."""
    size, keys = points.shape[1], np.empty(len(points), np.int64)
    bits = PLACE_BITS // size
    for row in range(len(points)):
        name, code = 0, 0
        for a in range(size):
            place = max(min((points[row, a] - origin[a]) * scales[a], 2.0**60), -(2.0**60))
            corner = np.int64(np.floor(place))
            within = min(np.int64((place - corner) * (1 << bits)), (1 << bits) - 1)
            name += (corner % periods[a] if periods[a] else corner) * HASH[a]
            for low in range(0, bits, 11):
                code |= spread[within >> low & 2047] << (low * size + size - 1 - a)
        brick = np.int64(table[slot_of(table, names, name)])
        keys[row] = brick << PLACE_BITS | code if brick >= 0 else -1
    return keys
