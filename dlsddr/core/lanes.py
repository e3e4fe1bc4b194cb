"""Points side by side, as the compiled code that evaluates a log density takes them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import LANES, Array, compiled, inlined, plain, subroutine_no_alloc

# Sizes that suit the processor's cache and vectors, set on `benchmarks.kernels`.
_CACHED_VALUES, _MOST_TILES, _VECTOR, _ORDER_BITS = 2**17, 32, 16, 18


class Lanes(NamedTuple):
    """Tiles of points, and what is found at them. Matrices are lower triangles."""

    points: Array  # (T, D, lanes)
    # (T, 3, lanes) the log density; that of the base alone; and how far the rows are, as a squared
    # length that each model defines
    values: Array
    gradient: Array  # (T, D, lanes)
    stiffness: Array  # (T, D, D, lanes) the inverse squared length on which the model varies
    hessian: Array  # (T, D, D, lanes)

    @classmethod
    def make(cls, count: int, size: int) -> "Lanes":
        """Make room for ``count`` points, or for as many of them as stay in the cache."""
        tiles = max(
            min(tiles_of(count), _CACHED_VALUES // (LANES * (size + 1) ** 2), _MOST_TILES), 1
        )
        shapes = (size,), (3,), (size,), (size, size), (size, size)
        return cls(*(np.zeros((tiles, *shape, LANES)) for shape in shapes))

    def fill(self, points: Array) -> Iterator[tuple[slice, int]]:
        """Take the ``points`` (n, D) in turns; yield which, and how many."""
        for start in range(0, len(points), room := len(self.points) * LANES):
            some = points[start : start + room]
            load(self.points, plain(some))
            yield slice(start, start + room), len(some)


def unload(tiles: Array, count: int) -> Array:
    """Turn (T, ..., lanes) into (count, ...)."""
    return np.moveaxis(tiles[: tiles_of(count)], -1, 1).reshape(-1, *tiles.shape[1:-1])[:count]


@inlined
def tiles_of(count: int) -> int:
    return (count + LANES - 1) // LANES


@inlined
def lanes_in(tile: int, count: int) -> int:
    """Round up to whole vectors, so that every point runs the same code."""
    return min(LANES, (count - tile * LANES + _VECTOR - 1) // _VECTOR * _VECTOR)


@compiled
def load(tiles: Array, points: Array) -> None:
    for t in range(tiles_of(len(points))):
        for i in range(lanes_in(t, len(points))):
            for a in range(points.shape[1]):
                tiles[t, a, i] = points[np.uint64(min(t * LANES + i, len(points) - 1)), a]


@subroutine_no_alloc
def add_scaled(out: Array, factor: float, values: Array, n: int) -> None:
    for i in range(n):
        out[i] += factor * values[i]


@subroutine_no_alloc
def add_product(out: Array, left: Array, right: Array, n: int) -> None:
    for i in range(n):
        out[i] += left[i] * right[i]


def inverse_order(order: Array) -> Array:
    """Return the order that undoes a permutation, in linear time."""
    back = np.empty_like(order)
    back[order] = np.arange(len(order))
    return back


def locality_order(points: Array) -> Array:
    """Return an order in which rows that are close in the first three columns tend to be close."""
    size = min(points.shape[1], 3)
    bits = min(len(points).bit_length(), _ORDER_BITS) // size
    spread = (np.arange(2**bits)[:, None] >> np.arange(bits) & 1) << size * np.arange(bits)
    return _counting_sort(plain(points[:, :3]), spread.sum(axis=1))


@compiled
def _counting_sort(points: Array, spread: Array) -> Array:
    """Sort by Morton code. ``spread`` gives each cell's number with room between its bits."""
    (n, size), middle = points.shape, len(spread) / 2
    codes, starts = np.zeros(n, np.int32), np.zeros(len(spread) ** size + 1, np.int64)
    for i in range(n):
        for axis in range(size):
            x = max(min(points[i, axis], 1e9), -1e9)
            cell = np.int64(middle + middle * x / (1 + abs(x))) & len(spread) - 1
            codes[i] |= spread[cell] << axis
        starts[codes[i] + 1] += 1
    starts, order = np.cumsum(starts), np.empty(n, np.int64)
    for i in range(n):
        order[starts[codes[i]]] = i
        starts[codes[i]] += 1
    return order
