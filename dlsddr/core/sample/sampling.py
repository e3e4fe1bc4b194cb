"""A bounded sample that depends on the seed and the row numbers alone, never on the blocks.

This is priority sampling: each row gets the key ``uniform / weight``, and the smallest keys win.
"""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array

#: NumPy is slow on short rows, so this many are taken as one.
ROWS_ABREAST = 64
#: The most columns that are ever modelled as they are. A wider sample keeps its single precision.
MOST_COLUMNS = 100


class Block(NamedTuple):
    """Some consecutive rows of the input."""

    number: int
    start: int  # the first row's number
    points: Array  # (n, D)
    weights: Array | None = None  # (n,)


class Draw(NamedTuple):
    """The winners among some rows. Draws from different blocks can be merged."""

    points: Array  # (m, D)
    weights: Array  # (m,)
    keys: Array  # (m,)
    n_usable: int  # rows that are finite and have a positive weight
    n_bad_weights: int
    bounds: Array  # (2, D) the least and the greatest usable value


class Sample(NamedTuple):
    points: Array  # (m, D)
    counts: Array  # (m,)
    unit: float  # the input's weight that one count stands for
    n_usable: int  # rows in the input that could have been drawn
    bounds: Array  # (2, D) of those
    weights: Array  # (m,) as they are in the input

    @property
    def is_whole(self) -> bool:
        return len(self.points) == self.n_usable


def row_uniforms(seed: int | list[int], start: int, count: int) -> Array:
    """Hash ``count`` row numbers from ``start`` to numbers in (0, 1), with SplitMix64's mixer."""
    state = np.arange(start, start + count, dtype=np.uint64)
    state *= np.uint64(0x9E3779B97F4A7C15)
    state += np.random.SeedSequence(seed).generate_state(1, np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    state ^= state >> np.uint64(31)
    return ((state >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52


def finite_rows(block: Array, limit: float | None = None) -> Array:
    """Mark the rows of ``block`` (n, D) that have no value missing, infinite, or over ``limit``."""
    finite = np.isfinite(block) if limit is None else np.abs(block) <= limit
    return np.ones(len(block), bool) if finite.all() else np.asarray(finite.all(axis=1))


def draw_block(seed: int, size: int, max_key: float, given: Block) -> Draw:
    """Draw from one block. Keys above ``max_key`` are known to lose."""
    _, start, block, weights = given
    usable, keys, n_bad = finite_rows(block), row_uniforms(seed, start, len(block)), 0
    if weights is not None:
        n_bad = int(np.count_nonzero((weights < 0) | np.isinf(weights)))
        usable &= (weights > 0) & np.isfinite(weights)
        with np.errstate(over="ignore"):
            keys = keys / np.where(usable, weights, 1)
    rows = np.flatnonzero(usable & (keys <= max_key))
    rows = rows[_smallest(keys[rows], size + 1)]
    chosen = np.ones(len(rows)) if weights is None else weights[rows].astype(np.float64)
    stays_single = block.shape[1] > MOST_COLUMNS and block.dtype in (np.float16, np.float32)
    winners = block[rows].astype(np.float32 if stays_single else np.float64), chosen, keys[rows]
    return Draw(
        *winners, int(usable.sum()), n_bad, _bounds(block if usable.all() else block[usable])
    )


def merge_draws(size: int, *draws: Draw) -> Draw:
    """Keep the winners of several draws, and the first loser, whose key sets the weights."""
    points, weights, keys, n_usable, n_bad, bounds = zip(*draws, strict=True)
    keep = _smallest(np.concatenate(keys), size + 1)
    winners = [np.concatenate(part)[keep] for part in (points, weights, keys)]
    widest = np.array([np.min(bounds, axis=0)[0], np.max(bounds, axis=0)[1]])
    return Draw._make([*winners, sum(n_usable), sum(n_bad), widest])


def finish_draw(draw: Draw, size: int) -> Sample:
    """Give the winners the counts that make sums over them unbiased."""
    order = np.argsort(draw.keys)
    points, weights = draw.points[order[:size]], draw.weights[order[:size]]
    if len(order) <= size:
        return Sample(points, weights, 1.0, draw.n_usable, draw.bounds, weights)
    unit = float(1 / draw.keys[order[size]])
    return Sample(
        points, np.maximum(weights / unit, 1.0), unit, draw.n_usable, draw.bounds, weights
    )


def _bounds(points: Array) -> Array:
    points = points if points.dtype.kind == "f" else points.astype(np.float64)
    whole = len(points) // ROWS_ABREAST * ROWS_ABREAST
    folded, size = points[:whole].reshape(-1, ROWS_ABREAST * points.shape[1]), points.shape[1]
    low, high = folded.min(axis=0, initial=np.inf), folded.max(axis=0, initial=-np.inf)
    lows, highs = (np.vstack([part.reshape(-1, size), points[whole:]]) for part in (low, high))
    return np.array([lows.min(axis=0), highs.max(axis=0)], np.float64)


def _smallest(keys: Array, count: int) -> Array | slice:
    return np.argpartition(keys, count)[:count] if len(keys) > count else slice(None)
