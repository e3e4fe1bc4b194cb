"""The sums over binned rows of one level: the B-splines' counts, and the paper's h and G.

The log density is ``sum of theta_k B_k``, so the basis psi of the gradient's entry a holds the
derivatives of the B-splines along a. All entries share their coefficients, and their losses add up:
``G = sum of grad B grad B'`` and ``h = -sum of laplacian B``. Lengths are in cells.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import F32, Array, highest_bit, kernel, plain
from dlsddr.core.spline.basis import MAX_FEATURES, REACHING, SIDE, basis_at, grid, strides
from dlsddr.core.spline.bins import BIN_BITS, PLACE_BITS, Bins, coarsen

# The nodes that reach a cell in three columns. Tables are padded to it, so that loops vectorise.
_WIDTH = 64


class _Tables(NamedTuple):
    """By a bin's place in its cell, and by the nodes that reach the cell."""

    values: Array  # (bins, 64)
    slopes: Array  # (bins, 3, 64)
    laplacians: Array  # (bins, 64)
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
        products = axis[orders, places, nodes].prod(axis=-1)
        return np.pad(products, ((0, 0), (0, _WIDTH - len(nodes)))).astype(F32)

    unit = np.eye(size, dtype=int)
    slopes = np.zeros((len(places), MAX_FEATURES, _WIDTH), F32)
    slopes[:, :size] = np.stack([table(orders) for orders in unit], axis=1)
    reached = (morton_grid(2, size)[:, None] + nodes) @ strides(REACHING, size)
    laplacians = np.sum([table(2 * orders) for orders in unit], axis=0)
    return _Tables(table(0 * unit[0]), slopes, laplacians, plain(reached, np.uint32))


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

    def counts(self) -> list[Array]:
        """Return the sum of each B-spline, and that with the rows' signs."""
        return [self._add(_tables(self.size).values, weights) for weights in self.weights]

    def halves_counts(self) -> Array:
        """Return the weight (B, 2 ** D) in each half of each brick."""
        cells = np.add.reduceat(self.weights[0], self.starts[:-1], dtype=np.float64)
        halves = np.bincount(self.cells >> self.size, cells, self.n_bricks << self.size)
        return halves.reshape(self.n_bricks, -1)

    def target(self) -> Array:
        """Return n h."""
        return -self._add(_tables(self.size).laplacians, self.weights[0])

    def gram_diagonal(self) -> Array:
        return self._add((_tables(self.size).slopes ** 2).sum(axis=1), self.weights[0])

    def gram_times(self, cubes: Array, first: int = 0) -> Array:
        """Return n G times the coefficients of bricks from the ``first``; G is never formed."""
        tables, sums, each = _tables(self.size), np.zeros(cubes.shape, F32), SIDE**self.size
        start, stop = self.cells.searchsorted([first * each, (first + len(cubes)) * each])
        cells = self.cells[start:stop] - first * each, self.starts[start:], self.places
        _multiply(*cells, self.weights[0], tables.slopes, tables.nodes, cubes, sums)
        return sums

    def _add(self, table: Array, weights: Array) -> Array:
        sums = np.zeros((self.n_bricks, REACHING**self.size), F32)
        _add(*self[:3], weights, table, _tables(self.size).nodes, sums)
        return sums


@kernel
def _add(
    cells: Array,
    starts: Array,
    places: Array,
    weights: Array,
    table: Array,
    nodes: Array,
    sums: Array,
) -> None:
    own, bits = np.zeros(_WIDTH, F32), highest_bit(len(nodes))
    for c in range(len(cells)):
        brick, cell = np.uint64(cells[c] >> bits), np.uint64(cells[c] & len(nodes) - 1)
        for k in range(starts[c], starts[c + 1]):
            weight, place = weights[k], places[k]
            for j in range(_WIDTH):
                own[j] += weight * table[place, j]
        for j in range(nodes.shape[1]):
            sums[brick, nodes[cell, j]] += own[j]
        own[:] = 0


@kernel
def _multiply(
    cells: Array,
    starts: Array,
    places: Array,
    weights: Array,
    slopes: Array,
    nodes: Array,
    cubes: Array,
    sums: Array,
) -> None:
    given, own, bits = np.zeros(_WIDTH, F32), np.zeros(_WIDTH, F32), highest_bit(len(nodes))
    for c in range(len(cells)):
        brick, cell = np.uint64(cells[c] >> bits), np.uint64(cells[c] & len(nodes) - 1)
        for j in range(nodes.shape[1]):
            given[j] = cubes[brick, nodes[cell, j]]
        for k in range(starts[c], starts[c + 1]):
            place, x, y, z = places[k], F32(0), F32(0), F32(0)
            for j in range(_WIDTH):
                x += slopes[place, 0, j] * given[j]
                y += slopes[place, 1, j] * given[j]
                z += slopes[place, 2, j] * given[j]
            x, y, z = weights[k] * x, weights[k] * y, weights[k] * z
            for j in range(_WIDTH):
                own[j] += (
                    x * slopes[place, 0, j] + y * slopes[place, 1, j] + z * slopes[place, 2, j]
                )
        for j in range(nodes.shape[1]):
            sums[brick, nodes[cell, j]] += own[j]
        own[:] = 0
