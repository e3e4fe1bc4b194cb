"""Bin rows for many patches at once.

Halos would have each row binned up to 27 times. So one patch holds each brick while the blocks'
bins are added up, and the patches exchange their halos afterwards.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlsddr.core.hashing import find_keys, make_table, slot_of
from dlsddr.core.jit import Array, compiled, plain
from dlsddr.core.sample.stream import Prepared
from dlsddr.core.spline.bins import PLACE_BITS, Bins, gather_bricks, merge_bins, sorted_bins
from dlsddr.core.spline.bricks import HASH, names_of
from dlsddr.core.spline.lattice import Lattice
from dlsddr.core.spline.patches import Patch

# A key has room for the numbers of so many bricks, beside a place and a sign.
_MOST_BRICKS = 1 << 62 - PLACE_BITS


class Group(NamedTuple):
    """Patches of one level whose bins are sorted together."""

    level: int
    patches: Array  # (P,) their numbers
    names: Array  # of the bricks that they hold, patch by patch
    starts: Array  # (P + 1,) among those


class Binner(NamedTuple):
    """Gives for each patch the bins of the bricks that it holds."""

    lattice: Lattice
    groups: list[Group]
    most: int  # bins for a patch

    def __call__(self, rows: Prepared) -> list[Bins]:
        size, found = rows.points.shape[1], {}
        for level, patches, names, starts in self.groups:
            keys = morton_keys(self.lattice, level, names, rows.points)
            inside = slice(None) if (keys >= 0).all() else keys >= 0
            bins = sorted_bins(keys[inside], rows.weights[inside], rows.hashes[inside] & 1)
            edges = bins.keys.searchsorted(starts << PLACE_BITS)
            for patch, first, run in zip(
                patches, starts, map(slice, edges, edges[1:]), strict=False
            ):
                own = Bins(bins.keys[run] - (first << PLACE_BITS), bins.weights[run], 0)
                found[patch] = merge_bins(size, self.most, own)
        return [found[patch] for patch in range(len(found))]


class Sources(NamedTuple):
    """Where the bins of each brick of one patch are."""

    holders: Array  # (B,) the patch that holds it
    numbers: Array  # (B,) its number there
    is_alone: bool  # whether it is the only patch of its level, and so holds just its bricks

    def needed(self) -> list[int]:
        return np.unique(self.holders).tolist()

    def collect(self, size: int, most: int, *held: Bins) -> Bins:
        """Return the patch's bins, from those that the `needed` patches hold."""
        if self.is_alone:
            return held[0]._replace(weights=plain(held[0].weights))
        sources = np.searchsorted(self.needed(), self.holders)
        return gather_bricks(size, most, held, sources, self.numbers)


def share_bricks(
    lattice: Lattice, patches: Sequence[Patch], most: int
) -> tuple[Binner, list[Sources]]:
    """Give each brick to the patch that owns it, or else to the first that has it in its halo."""
    levels, groups, sources = np.array([patch.level for patch in patches]), [], {}
    for level in np.unique(levels).tolist():
        members = np.flatnonzero(levels == level)
        regions = [patches[member].region for member in members.tolist()]
        names = np.concatenate([names_of(region.corners) for region in regions])
        ranks = np.repeat(np.arange(len(members)), [len(region.corners) for region in regions])
        order = np.argsort(~np.concatenate([region.is_own for region in regions]), kind="stable")
        held = np.sort(order[np.unique(names[order], return_index=True)[1]])
        starts = ranks[held].searchsorted(np.arange(len(members) + 1))
        places = find_keys(names[held], names)
        holders, edges = ranks[held][places], np.flatnonzero(np.diff(ranks)) + 1
        parts = (np.split(part, edges) for part in (members[holders], places - starts[holders]))
        for member, *found in zip(members, *parts, strict=True):
            sources[member] = Sources(found[0], found[1], len(members) == 1)
        # No patch has half as many bricks, so the last of a group still has room.
        batches = starts[:-1] // (_MOST_BRICKS // 2)
        for some in np.split(np.arange(len(members)), np.flatnonzero(np.diff(batches)) + 1):
            own = starts[some[0] : some[-1] + 2]
            groups.append(Group(level, members[some], names[held[own[0] : own[-1]]], own - own[0]))
    return Binner(lattice, groups, most), [sources[patch] for patch in range(len(patches))]


def bin_in_memory(
    lattice: Lattice, patches: Sequence[Patch], most: int, rows: Prepared
) -> list[Bins]:
    """Return the bins of each patch, halo included."""
    binner, sources = share_bricks(lattice, patches, most)
    held, size = binner(rows), len(lattice.roots)
    return [own.collect(size, most, *(held[k] for k in own.needed())) for own in sources]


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


@compiled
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
