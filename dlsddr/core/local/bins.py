"""Count the rows of each patch in sparse bins, which stand in for them in every later sum.

A patch is a box of cells around some windows of one level. Its bins are the finest of which the
rows fill no more than a limit. That depends on no block's edges, so counts merge in any order.
"""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, highest_bit, inlined, kernel, plain, plain_parts, take
from dlsddr.core.local.hashing import make_table, mix, slot_of

#: The most columns for which there is a lattice.
MAX_FEATURES = 3
#: By the number of columns, the bits of a coordinate within a patch: all, and those of its cell.
AXIS_BITS, CELL_BITS = (0, 22, 21, 14), (0, 8, 5, 4)
#: A key is the patch's number, above the interleaved bits of the coordinates.
PATCH_SHIFT = 42
#: Bins are at least this many halvings finer than the patch's cells, so that every pass gains.
LEAST_DEPTH = 2
_SPREAD_BITS = 11


class Windows(NamedTuple):
    """Cubic B-splines on lattices of spacing ``2 ** level``, and their shares of unity."""

    levels: Array  # (W,)
    nodes: Array  # (W, D) whole numbers: the centre over the spacing
    shares: Array  # (W,)


class Patches(NamedTuple):
    levels: Array  # (P,)
    corners: Array  # (P, D) the first cell
    wanted: Array  # (P, cells) whether a window covers the cell
    names: Array  # (P,) a hash of the level and the corner
    table: Array


class Bins(NamedTuple):
    keys: Array  # (m,) ascending
    weights: Array  # (m, 2) in each fold
    shifts: Array  # (P,) how many low bits of each coordinate a patch's keys lack


def root_windows(low: Array, high: Array) -> Windows:
    """Return the few windows that add up to one from ``low`` to ``high`` (D,)."""
    level = int(np.ceil(np.log2(max((high - low).max(), 1e-9))))
    first, last = (np.floor(edge / 2.0**level).astype(np.int64) for edge in (low, high))
    nodes = np.argwhere(np.ones(last - first + 4)) + first - 1
    return Windows(np.full(len(nodes), level), nodes, np.ones(len(nodes)))


@inlined
def _stride(cell_bits: int) -> int:
    return (1 << cell_bits) - 3  # a window is four cells wide


def _anchor(size: int) -> int:
    # The origin lies in the middle of a patch, so that the root's windows share one.
    return 2 + _stride(CELL_BITS[size]) // 2


def make_patches(windows: Windows) -> tuple[Patches, list[Windows]]:
    """Group the windows into patches; also return those of each."""
    size = windows.nodes.shape[1]
    side, stride = 1 << CELL_BITS[size], _stride(CELL_BITS[size])
    places = np.c_[windows.levels, (windows.nodes - 2 + _anchor(size)) // stride]
    order = np.lexsort(places.T[::-1])
    windows, places = take(windows, order), places[order]
    is_first = np.r_[True, np.diff(places, axis=0).any(axis=1)]
    owners, starts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
    places = places[starts]
    corners = places[:, 1:] * stride - _anchor(size)
    wanted = np.zeros((len(places), *[side] * size), bool)
    wanted[(owners, *(windows.nodes - corners[owners] - 2).T)] = True
    for axis in range(1, size + 1):
        for reach in (1, 2):
            wanted |= np.roll(wanted, reach, axis)
    names = _names(plain(places, np.int64))
    patches = Patches(
        places[:, 0].copy(),
        corners,
        wanted.reshape(len(places), -1),
        names,
        make_table(names, len(names)),
    )
    stops = np.r_[starts[1:], len(owners)]
    return patches, [take(windows, slice(*run)) for run in zip(starts, stops, strict=True)]


@kernel
def _names(places: Array) -> Array:
    names = np.zeros(len(places), np.int64)
    for p in range(len(places)):
        for value in places[p]:
            names[p] = mix(names[p], value)
    return names


@kernel
def _keys(
    points: Array,
    patches: Patches,
    level: int,
    layout: tuple,
    spread: Array,
    keys: Array,
    rows: Array,
) -> int:
    """List the key and the row of each point in each patch of ``level``; return how many."""
    size = points.shape[1]
    axis_bits, cell_bits, anchor = layout
    fine, stride, low_bits = axis_bits - cell_bits, _stride(cell_bits), (1 << _SPREAD_BITS) - 1
    scale, count = 2.0**-level, 0
    homes, offsets = np.empty(size, np.int64), np.empty(size, np.int64)
    for row in range(len(points)):
        shared, inside = 0, True
        for a in range(size):
            place = points[row, a] * scale
            inside &= abs(place) < 2.0**52
            cell = np.floor(place)
            homes[a] = np.floor((cell + (anchor + 0.5)) / stride)
            within = np.int64(cell) + anchor - homes[a] * stride
            offsets[a] = (within << fine) + min(
                np.int64((place - cell) * (1 << fine)), (1 << fine) - 1
            )
            shared |= (within < 3) << a  # the patch before reaches three cells into this one
        for back in range(shared + 1 if inside else 0):
            if back & ~shared:
                continue
            name, cell_number, code = mix(0, level), 0, 0
            for a in range(size):
                before = (back >> a) & 1
                name = mix(name, homes[a] - before)
                offset = offsets[a] + before * (stride << fine)
                cell_number = (cell_number << cell_bits) + (offset >> fine)
                high = spread[offset >> _SPREAD_BITS] << (_SPREAD_BITS * size)
                code |= (spread[offset & low_bits] | high) << a
            patch = np.int64(patches.table[slot_of(patches.table, patches.names, name)])
            if patch >= 0 and patches.wanted[patch, cell_number]:
                if count < len(keys):
                    keys[count], rows[count] = (patch << PATCH_SHIFT) | code, row
                count += 1
    return count


def bin_points(points: Array, weights: Array, folds: Array, patches: Patches, most: int) -> Bins:
    """Count finite working ``points`` (n, D), in about ``most`` bins for each patch."""
    size, patches = points.shape[1], plain_parts(patches)
    bits = np.arange(_SPREAD_BITS)
    spread = ((np.arange(1 << _SPREAD_BITS)[:, None] >> bits & 1) << bits * size).sum(axis=1)
    layout, found = (AXIS_BITS[size], CELL_BITS[size], _anchor(size)), []
    for level in np.unique(patches.levels).tolist():
        count, room = 2 * len(points), -1
        while count > room:
            room, listed = count, np.empty((2, count), np.int64)
            count = _keys(plain(points), patches, level, layout, spread, *listed)
        found.append(listed[:, :count])
    keys, rows = found[0] if len(found) == 1 else np.hstack(found)
    keys = keys << 1 | folds[rows]
    if (weights == weights[:1]).all():  # sorting alone is several times faster
        keys.sort()
        weights = np.full(len(keys), weights[:1].sum())
    else:
        order = np.argsort(keys)
        keys, weights = keys[order], weights[rows[order]]
    by_fold = np.zeros((len(keys), 2))
    by_fold[:, 1] = weights * (keys & 1)
    by_fold[:, 0] = weights - by_fold[:, 1]
    return _fit_into(Bins(keys >> 1, by_fold, np.zeros(len(patches.levels), np.int64)), size, most)


def merge_bins(size: int, most: int, first: Bins, second: Bins | None = None) -> Bins:
    """Add up the counts of two sets of rows in ``size`` columns."""
    if second is None:
        return first
    keys, weights = _interleave(plain_parts(first), plain_parts(second))
    return _fit_into(Bins(keys, weights, np.maximum(first.shifts, second.shifts)), size, most)


def take_patches(bins: Bins, start: int, stop: int) -> Bins:
    """Return the bins of some consecutive patches, which keep their numbers."""
    run = slice(*np.searchsorted(bins.keys, [start << PATCH_SHIFT, stop << PATCH_SHIFT]))
    return Bins(bins.keys[run].copy(), bins.weights[run].copy(), bins.shifts)


@kernel
def _interleave(first: Bins, second: Bins) -> tuple[Array, Array]:
    total, i, j = len(first.keys) + len(second.keys), 0, 0
    keys, weights = np.empty(total, np.int64), np.empty((total, 2))
    for k in range(total):
        if j == len(second.keys) or (i < len(first.keys) and first.keys[i] <= second.keys[j]):
            keys[k], weights[k, 0], weights[k, 1] = (
                first.keys[i],
                first.weights[i, 0],
                first.weights[i, 1],
            )
            i += 1
        else:
            keys[k], weights[k, 0], weights[k, 1] = (
                second.keys[j],
                second.weights[j, 0],
                second.weights[j, 1],
            )
            j += 1
    return keys, weights


def _fit_into(bins: Bins, size: int, most: int) -> Bins:
    """Coarsen each patch until it has at most ``most`` bins, and add up equal keys in place."""
    coarsest = AXIS_BITS[size] - CELL_BITS[size] - LEAST_DEPTH
    partings = _count_partings(bins.keys, len(bins.shifts), size)
    counts = 1 + np.cumsum(partings[:, ::-1], axis=1)[:, ::-1]
    shifts = np.maximum(bins.shifts, np.minimum((counts > most).sum(axis=1), coarsest))
    count = coarsen(bins.keys, bins.weights, shifts * size)
    return Bins(bins.keys[:count].copy(), bins.weights[:count].copy(), shifts)


@kernel
def _count_partings(keys: Array, n_patches: int, size: int) -> Array:
    """Count neighbouring keys by the highest bit of a coordinate in which they differ."""
    partings = np.zeros((n_patches, PATCH_SHIFT), np.int64)
    for k in range(1, len(keys)):
        difference = keys[k] ^ keys[k - 1]
        if 0 < difference < 1 << PATCH_SHIFT:
            partings[keys[k] >> PATCH_SHIFT, highest_bit(difference) // size] += 1
    return partings


@kernel
def coarsen(keys: Array, weights: Array, dropped: Array) -> int:
    """Clear each patch's ``dropped`` low bits and join equal keys, in place; return how many."""
    count = 0
    for k in range(len(keys)):
        bits = dropped[keys[k] >> PATCH_SHIFT]
        key = keys[k] >> bits << bits
        if count and keys[count - 1] == key:
            weights[count - 1, 0] += weights[k, 0]
            weights[count - 1, 1] += weights[k, 1]
        else:
            keys[count], weights[count, 0], weights[count, 1] = key, weights[k, 0], weights[k, 1]
            count += 1
    return count
