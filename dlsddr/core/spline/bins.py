"""Count rows in sparse bins, which stand in for them in every later sum.

The bins of a patch are the finest of which its rows fill no more than a limit. That depends on no
block's edges, so counts merge in any order.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, compiled, highest_bit, plain

#: A key is a brick's number, above this many interleaved bits of the place in it (Morton order).
PLACE_BITS = 42
#: The sums of a level take bins of its bricks' side over 2 to this power.
BIN_BITS = 4
_END = 2**63 - 1  # above every key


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


def merge_bins(size: int, most: int, *parts: Bins) -> Bins:
    """Add up sets of bins in ``size`` columns, and coarsen them to ``most``.

    They stay fine enough for one more level, so that every sweep of the rows gains.
    """
    keys, weights = parts[0].keys, parts[0].weights
    if len(parts) > 1:
        keys = np.concatenate([each for part in parts for each in (part.keys, [_END])])
        gap = np.zeros((1, 2), np.int8)
        weights = np.concatenate([each for part in parts for each in (part.weights, gap)])
        lengths = np.array([len(part.keys) + 1 for part in parts])
        keys, weights = _interleave(keys, weights, np.cumsum(lengths) - lengths)
    counts = _count_bins(size, keys, np.array([0]), np.array([len(keys)]))
    shift = _least_shift(size, most, counts, parts)
    if counts[0, shift] < len(keys) or shift > min(part.shift for part in parts):
        keys, weights = coarsen(keys, plain(weights), shift * size)
    return Bins(keys, plain(weights), shift)


def gather_bricks(
    size: int, most: int, parts: Sequence[Bins], sources: Array, numbers: Array
) -> Bins:
    """Return bins whose brick b is brick ``numbers[b]`` of ``parts[sources[b]]``.

    They are coarsened as in `merge_bins`, but while they are copied: together the fine ones may be
    many times too large for a task.
    """
    counts, runs = np.zeros((len(numbers), PLACE_BITS // size + 1), np.int64), []
    for source, part in enumerate(parts):
        bricks = np.flatnonzero(sources == source)
        starts, stops = (part.keys.searchsorted(numbers[bricks] + k << PLACE_BITS) for k in (0, 1))
        counts[bricks] = _count_bins(size, part.keys, starts, stops)
        runs.append((starts, stops, bricks))
    shift = _least_shift(size, most, counts, parts)
    firsts = np.r_[0, np.cumsum(counts[:, shift])]
    bins = Bins(np.empty(firsts[-1], np.int64), np.zeros((firsts[-1], 2)), shift)
    for (keys, weights, _), run in zip(parts, runs, strict=True):
        given = plain(keys, int), plain(weights, weights.dtype)
        _copy_runs(*given, *run, firsts, shift * size, bins.keys, bins.weights)
    return bins


def _count_bins(size: int, keys: Array, starts: Array, stops: Array) -> Array:
    """Return how many bins (run, shift) each run of ``keys`` fills at each shift."""
    partings = _partings(plain(keys, int), starts, stops)
    return (stops > starts)[:, None] + np.cumsum(partings[:, ::-1], axis=1)[:, ::-size]


def _least_shift(size: int, most: int, counts: Array, parts: Sequence[Bins]) -> int:
    shift = min(int((counts.sum(axis=0) > most).sum()), PLACE_BITS // size - BIN_BITS)
    return max(shift, *(part.shift for part in parts))


def packed(bins: Bins) -> Bins:
    """Hold the weights in the fewest bytes that keep them exact. `merge_bins` takes any."""
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = (bins.weights.astype(kind) for kind in (np.int8, np.float32, np.float64))
        return bins._replace(weights=next(some for some in narrow if (some == bins.weights).all()))


def coarsen(keys: Array, weights: Array, bits: int) -> tuple[Array, Array]:
    """Clear the low ``bits`` of ascending ``keys``, and add up the weights of equal ones."""
    return _coarsen(keys, weights, int(bits))


@compiled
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


@compiled
def _interleave(keys: Array, weights: Array, heads: Array) -> tuple[Array, Array]:
    """Merge ascending runs of keys from their ``heads`` to `_END`, with no branch to mispredict."""
    merged, sums, count = np.empty(len(keys), np.int64), np.empty(weights.shape), 0
    while True:
        least, plain_sum, signed_sum = _END, 0.0, 0.0
        for run in range(len(heads)):
            least = min(least, keys[np.uint64(heads[run])])
        if least == _END:
            return merged[:count], sums[:count]
        for run in range(len(heads)):
            at = np.uint64(heads[run])
            is_least = np.int64(keys[at] == least)
            plain_sum += is_least * weights[at, 0]
            signed_sum += is_least * weights[at, 1]
            heads[run] += is_least
        merged[count], sums[count, 0], sums[count, 1] = least, plain_sum, signed_sum
        count += 1


@compiled
def _partings(keys: Array, starts: Array, stops: Array) -> Array:
    """Count the neighbours in each run by the highest bit in which they differ."""
    counts = np.zeros((len(starts), PLACE_BITS + 1), np.int64)
    for run in range(len(starts)):
        for k in range(starts[run], stops[run] - 1):
            apart = keys[np.uint64(k)] ^ keys[np.uint64(k + 1)]
            counts[run, np.uint64(highest_bit(min(apart | 1, 1 << PLACE_BITS)))] += apart != 0
    return counts


@compiled
def _copy_runs(
    keys: Array,
    weights: Array,
    starts: Array,
    stops: Array,
    bricks: Array,
    firsts: Array,
    bits: int,
    joined: Array,
    sums: Array,
) -> None:
    """Do as `coarsen` to each run, as a new brick whose bins begin at ``firsts[brick]``."""
    for run in range(len(starts)):
        at, last = firsts[bricks[run]] - 1, -1
        for k in range(starts[run], stops[run]):
            place = (keys[np.uint64(k)] & (1 << PLACE_BITS) - 1) >> bits << bits
            at, last = at + (place != last), place
            joined[np.uint64(at)] = bricks[run] << PLACE_BITS | place
            sums[np.uint64(at), 0] += weights[np.uint64(k), 0]
            sums[np.uint64(at), 1] += weights[np.uint64(k), 1]


def descend(bins: Bins, halves: Array, size: int) -> Bins:
    """Return the bins in the next level's bricks; ``halves`` (B, 2 ** D) numbers those, or -1."""
    keys, weights = _descend(bins.keys, bins.weights, halves.ravel(), size)
    return Bins(keys, weights, bins.shift + 1)


@compiled
def _descend(keys: Array, weights: Array, halves: Array, size: int) -> tuple[Array, Array]:
    kept, sums, count = np.empty(len(keys), np.int64), np.empty(weights.shape), 0
    for k in range(len(keys)):
        brick = halves[keys[k] >> (PLACE_BITS - size)]
        kept[count] = brick << PLACE_BITS | (keys[k] << size) & ((1 << PLACE_BITS) - 1)
        sums[count, 0], sums[count, 1] = weights[k, 0], weights[k, 1]
        count += brick >= 0
    return kept[:count], sums[:count]
