"""The sums over binned rows of one level: the B-splines' counts, and the paper's h and G.

The log density is ``sum of theta_k B_k``, so the basis psi of the gradient's entry a holds the
derivatives of the B-splines along a. All entries share their coefficients, and their losses add up:
``G = sum of grad B grad B'`` and ``h = -sum of laplacian B``. Lengths are in cells.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import F32, Array, compiled, plain
from dlsddr.core.spline.basis import REACHING, SIDE, basis_at, grid, strides
from dlsddr.core.spline.bins import BIN_BITS, PLACE_BITS, Bins, coarsen
from dlsddr.core.vectors import add_run, copy_run


class _Tables(NamedTuple):
    """By a bin's place in its cell, and by the nodes that reach the cell."""

    values: Array  # (bins, 4 ** D)
    slopes: Array  # (bins, D, 4 ** D)
    squares: Array  # (bins, 4 ** D) of the gradient
    laplacians: Array  # (bins, 4 ** D)
    nodes: Array  # (cells, 4 ** D) their places in a brick


def morton_grid(bits: int, size: int) -> Array:
    """Return the points (2 ** (bits D), D) of a cube in Morton order, the first axis highest."""
    codes = np.arange(1 << bits * size)[:, None, None] >> size * np.arange(bits)[:, None]
    return (1 << np.arange(bits)) @ (codes >> np.arange(size)[::-1] & 1)


@cache
def _tables(size: int) -> _Tables:
    count, nodes = 2**BIN_BITS // SIDE, grid(SIDE, size)
    places = morton_grid(BIN_BITS - 2, size)[:, None]
    axis = np.stack([basis_at((np.arange(count) + 0.5) / count, order) for order in range(3)])

    def table(orders: Array) -> Array:
        return plain(axis[orders, places, nodes].prod(axis=-1), F32)

    unit = np.eye(size, dtype=int)
    slopes = np.stack([table(orders) for orders in unit], axis=1)
    reached = (morton_grid(2, size)[:, None] + nodes) @ strides(REACHING, size)
    laplacians = np.sum([table(2 * orders) for orders in unit], axis=0)
    squares = (slopes**2).sum(axis=1)
    return _Tables(table(0 * unit[0]), slopes, squares, laplacians, plain(reached, np.uint32))


class Binned(NamedTuple):
    """The rows of some bricks, cell by cell. Every sum has the shape (B, 7 ** D)."""

    cells: Array  # (C,) a brick's number times its cells, plus the cell's in Morton order
    starts: Array  # (C + 1,) of each cell's bins
    places: Array  # (m,) within the cell
    weights: Array  # (2, m) as in `Bins`
    n_bricks: int  # B
    size: int  # D

    @classmethod
    def of(cls, bins: Bins, count: int, size: int) -> "Binned":
        dropped, within = PLACE_BITS - BIN_BITS * size, (BIN_BITS - 2) * size
        keys, weights = coarsen(bins.keys, bins.weights, dropped)
        cells = keys >> dropped + within
        starts = np.flatnonzero(np.diff(cells, prepend=-1, append=-1))
        places = (keys >> dropped & (1 << within) - 1).astype(np.uint16)
        return cls(cells[starts[:-1]], starts, places, plain(weights.T, F32), count, size)

    def take(self, kept: Array) -> "Binned":
        """Keep the bricks that ``kept`` (B,) marks."""
        bricks, within = np.divmod(self.cells, SIDE**self.size)
        own, lengths = kept[bricks], np.diff(self.starts)
        cells = ((np.cumsum(kept) - 1)[bricks] * SIDE**self.size + within)[own]
        rows, starts = np.repeat(own, lengths), np.r_[0, np.cumsum(lengths[own])]
        weights = self.weights.compress(rows, axis=1)
        return Binned(cells, starts, self.places[rows], weights, int(kept.sum()), self.size)

    def slab(self, some: slice) -> "Binned":
        """Keep a run of bricks."""
        (first, last, _), each = some.indices(self.n_bricks), SIDE**self.size
        start, stop = self.cells.searchsorted([first * each, last * each])
        cells, starts = self.cells[start:stop] - first * each, self.starts[start : stop + 1]
        return Binned(cells, starts, self.places, self.weights, last - first, self.size)

    def counts(self, *, signed: bool = False) -> Array:
        """Return the sum of each B-spline, or that with the rows' signs."""
        return self._add(_tables(self.size).values, self.weights[int(signed)])

    def halves_counts(self) -> Array:
        """Return the weight (B, 2 ** D) in each half of each brick."""
        cells = np.add.reduceat(self.weights[0], self.starts[:-1], dtype=np.float64)
        halves = np.bincount(self.cells >> self.size, cells, self.n_bricks << self.size)
        return halves.reshape(self.n_bricks, -1)

    def target(self) -> Array:
        """Return n h."""
        return -self._add(_tables(self.size).laplacians, self.weights[0])

    def gram_diagonal(self) -> Array:
        return self._add(_tables(self.size).squares, self.weights[0])

    def gram_times(self, cubes: Array) -> Array:
        """Return n G times the coefficients ``cubes``; G is never formed."""
        tables, sums, axes = _tables(self.size), np.zeros(cubes.shape, F32), (0,) * self.size
        _multiply(*self[:3], self.weights[0], tables.slopes, tables.nodes, cubes, sums, axes)
        return sums

    def _add(self, table: Array, weights: Array) -> Array:
        sums = np.zeros((self.n_bricks, REACHING**self.size), F32)
        _add(*self[:3], weights, table, _tables(self.size).nodes, sums, (0,) * self.size)
        return sums


@compiled
def _add(
    cells: Array,
    starts: Array,
    places: Array,
    weights: Array,
    table: Array,
    nodes: Array,
    sums: Array,
    axes: tuple[int, ...],
) -> None:
    """The number of ``axes`` is part of their type, so the loops have known lengths."""
    width = 1 << 2 * len(axes)
    own = np.zeros(width, F32)
    for c in range(len(cells)):
        first, cell = (cells[c] >> 2 * len(axes)) * sums.shape[1], np.uint64(cells[c] & width - 1)
        for k in range(starts[c], starts[c + 1]):
            weight, place = weights[np.uint64(k)], places[np.uint64(k)]
            for j in range(width):
                own[j] += weight * table[place, j]
        for j in range(0, width, SIDE):
            add_run(SIDE, own, j, sums, first + nodes[cell, j])
        for j in range(width):
            own[j] = 0


@compiled
def _multiply(
    cells: Array,
    starts: Array,
    places: Array,
    weights: Array,
    slopes: Array,
    nodes: Array,
    cubes: Array,
    sums: Array,
    axes: tuple[int, ...],
) -> None:
    size, width = len(axes), 1 << 2 * len(axes)
    given, own = np.zeros(width, F32), np.zeros(width, F32)
    for c in range(len(cells)):
        first, cell = (cells[c] >> 2 * size) * sums.shape[1], np.uint64(cells[c] & width - 1)
        for j in range(0, width, SIDE):
            copy_run(SIDE, cubes, first + nodes[cell, j], given, j)
        for k in range(starts[c], starts[c + 1]):
            place, weight, x, y, z = (
                places[np.uint64(k)],
                weights[np.uint64(k)],
                F32(0),
                F32(0),
                F32(0),
            )
            for j in range(width):
                x += slopes[place, 0, j] * given[j]
                y += slopes[place, 1, j] * given[j] if size > 1 else F32(0)
                z += slopes[place, 2, j] * given[j] if size > 2 else F32(0)
            x, y, z = weight * x, weight * y, weight * z
            for j in range(width):
                total = own[j] + x * slopes[place, 0, j]
                total += y * slopes[place, 1, j] if size > 1 else F32(0)
                own[j] = total + (z * slopes[place, 2, j] if size > 2 else F32(0))
        for j in range(0, width, SIDE):
            add_run(SIDE, own, j, sums, first + nodes[cell, j])
        for j in range(width):
            own[j] = 0
