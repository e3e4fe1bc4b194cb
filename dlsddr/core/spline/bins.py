"""Count rows in sparse bins, which stand in for them in every later sum.

The bins of a patch are the finest of which its rows fill no more than a limit. That depends on no
block's edges, so counts merge in any order.
"""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, highest_bit, kernel, plain

#: A key is a brick's number, above this many interleaved bits of the place in it (Morton order).
PLACE_BITS = 42
#: The sums of a level take bins of its bricks' side over 2 to this power.
BIN_BITS = 4


class Bins(NamedTuple):
    keys: Array  # (m,) ascending
    weights: Array  # (m, 2) the sum, and the sum with a random sign for each distinct row
    shift: int  # how many low bits of each coordinate the keys lack


def sorted_bins(keys: Array, weights: Array, signs: Array) -> Bins:
    """Make a bin of each row, from its key, its weight, and a sign that is 0 or 1."""
    keys = keys << 1 | signs
    if (weights == weights[:1]).all():  # sorting alone is several times faster
        keys.sort()
    else:
        order = np.argsort(keys)
        keys, weights = keys[order], weights[order]
    return Bins(keys >> 1, np.column_stack([weights, np.where(keys & 1, weights, -weights)]), 0)


def brick_starts(bins: Bins, count: int) -> Array:
    """Return where the bins of each of ``count`` bricks start, and where the last end."""
    return np.searchsorted(bins.keys, np.arange(count + 1) << PLACE_BITS)


def take_bricks(bins: Bins, firsts: Array, bricks: Array) -> Bins:
    """Return the bins of some ``bricks``, numbered in that order; ``firsts`` are `brick_starts`."""
    starts, stops = firsts[bricks], firsts[bricks + 1]
    counts = stops - starts
    rows = np.arange(counts.sum()) + np.repeat(stops - np.cumsum(counts), counts)
    keys = bins.keys[rows] + np.repeat((np.arange(len(bricks)) - bricks) << PLACE_BITS, counts)
    return Bins(keys, bins.weights.take(rows, axis=0), bins.shift)


def merge_bins(size: int, most: int, *parts: Bins) -> Bins:
    """Add up sets of bins in ``size`` columns, and coarsen them to ``most``.

    They stay fine enough for one more level, so that every sweep of the rows gains.
    """
    if (half := len(parts) // 2) and len(parts) > 2:
        parts = tuple(merge_bins(size, most, *some) for some in (parts[:half], parts[half:]))
    first = parts[0]
    second = parts[1] if half else Bins(first.keys[:0], first.weights[:0], 0)
    arrays = (a for part in (first, second) for a in (plain(part.keys, int), plain(part.weights)))
    keys, weights, partings = _interleave(*arrays)
    counts = 1 + np.cumsum(partings[::-1])[::-1][: PLACE_BITS + 1 : size]
    shift = min(int((counts > most).sum()), PLACE_BITS // size - BIN_BITS)
    shift = max(shift, first.shift, second.shift)
    return Bins(*coarsen(keys, weights, shift * size), shift)


def packed(bins: Bins) -> Bins:
    """Hold the weights in the fewest bytes that keep them exact. `merge_bins` takes any."""
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = (bins.weights.astype(kind) for kind in (np.int8, np.float32, np.float64))
        return bins._replace(weights=next(some for some in narrow if (some == bins.weights).all()))


def coarsen(keys: Array, weights: Array, bits: int) -> tuple[Array, Array]:
    """Clear the low ``bits`` of ascending ``keys``, and add up the weights of equal ones."""
    return _coarsen(keys, weights, int(bits))


@kernel
def _coarsen(keys: Array, weights: Array, bits: int) -> tuple[Array, Array]:
    count = min(len(keys), 1)
    for k in range(1, len(keys)):
        count += keys[k] >> bits != keys[k - 1] >> bits
    joined, sums, at = np.empty(count, np.int64), np.zeros((count, 2)), np.uint64(0)
    for k in range(len(keys)):
        at += np.uint64(keys[k] >> bits != keys[max(k - 1, 0)] >> bits)
        joined[at] = keys[k] >> bits << bits
        sums[at, 0] += weights[k, 0]
        sums[at, 1] += weights[k, 1]
    return joined, sums


@kernel
def _interleave(one: Array, its: Array, other: Array, theirs: Array) -> tuple[Array, Array, Array]:
    """Merge sorted keys. Also count the neighbours by the highest bit in which they differ."""
    total, i, j = len(one) + len(other), 0, 0
    keys, weights = np.empty(total, np.int64), np.empty((total, 2))
    partings = np.zeros(PLACE_BITS + 1, np.int64)
    for k in range(total):
        if j == len(other) or (i < len(one) and one[i] <= other[j]):
            keys[k], weights[k, 0], weights[k, 1] = one[i], its[i, 0], its[i, 1]
            i += 1
        else:
            keys[k], weights[k, 0], weights[k, 1] = other[j], theirs[j, 0], theirs[j, 1]
            j += 1
        if k and keys[k] != keys[k - 1]:
            partings[highest_bit(min(keys[k] ^ keys[k - 1], 1 << PLACE_BITS))] += 1
    return keys, weights, partings


def descend(bins: Bins, halves: Array, size: int) -> Bins:
    """Return the bins in the next level's bricks; ``halves`` (B, 2 ** D) numbers those, or -1."""
    keys, weights = _descend(bins.keys, bins.weights, halves.ravel(), size)
    return Bins(keys, weights, bins.shift + 1)


@kernel
def _descend(keys: Array, weights: Array, halves: Array, size: int) -> tuple[Array, Array]:
    kept, sums, count = np.empty(len(keys), np.int64), np.empty(weights.shape), 0
    for k in range(len(keys)):
        brick = halves[keys[k] >> (PLACE_BITS - size)]
        kept[count] = brick << PLACE_BITS | (keys[k] << size) & ((1 << PLACE_BITS) - 1)
        sums[count, 0], sums[count, 1] = weights[k, 0], weights[k, 1]
        count += brick >= 0
    return kept[:count], sums[:count]
