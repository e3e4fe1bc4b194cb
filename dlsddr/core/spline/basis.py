"""Cubic B-splines on one brick of a lattice, as small tables. Lengths are in cells.

A brick has four cells on each axis. Seven nodes reach them, and node j is centred at j - 1.
"""

from collections.abc import Iterator, Sequence
from functools import cache, reduce

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval

from dlsddr.core.jit import F32, Array, compiled
from dlsddr.core.vectors import copy_run

#: The most columns for which there is a lattice.
MAX_FEATURES = 3
#: The cells of a brick on one axis, and the nodes that reach them.
SIDE, REACHING = 4, 7


def basis_at(places: Array, order: int = 0) -> Array:
    """Return a derivative (..., 4) of the B-splines at ``places`` from 0 to 1 in a cell."""
    return np.moveaxis(polyval(places, _polynomials(order)), 0, -1)


@cache
def _polynomials(order: int) -> Array:
    return polyder(
        np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6, order
    )


@cache
def grid(count: int, size: int) -> Array:
    """Return the whole-numbered points (count ** size, size) of a cube, the last axis fastest."""
    return np.indices([count] * size, np.int64).reshape(size, -1).T


class Separable:
    """A matrix for each axis, applied to many small cubes."""

    def __init__(self, matrices: Sequence[Array]) -> None:
        self._first = matrices[0].astype(F32) if len(matrices) == MAX_FEATURES else None
        # BLAS takes two axes at once faster than one after the other.
        self._last = reduce(np.kron, matrices[-2:]).T.astype(F32, order="C")

    def __call__(self, cubes: Array) -> Array:
        """Turn (B, columns ** D) into (B, rows ** D)."""
        done = cubes.reshape(-1, len(self._last)) @ self._last
        if self._first is None:
            return done
        done = self._first @ done.reshape(len(cubes), self._first.shape[1], done.shape[1])
        return done.reshape(len(cubes), len(self._first) * self._last.shape[1])


@cache
def quadrature(size: int) -> tuple[Separable, Separable]:
    """Return the maps from nodes to two midpoints in each cell, and back as integrals."""
    within = basis_at(np.array([0.25, 0.75]))
    values = np.vstack([np.pad(within, [(0, 0), (at, SIDE - 1 - at)]) for at in range(SIDE)])
    return Separable([values] * size), Separable([values.T / 2] * size)


@cache
def _two_scale(size: int) -> Separable:
    offsets = np.arange(REACHING + SIDE)[:, None] - 2 * np.arange(REACHING) + 3
    shares = np.array([0, 1, 4, 6, 4, 1, 0]) / 8
    return Separable([shares[(offsets + 1).clip(0, 6)]] * size)


@cache
def _halves_nodes(size: int) -> Array:
    return (SIDE * grid(2, size)[:, None] + grid(REACHING, size)) @ strides(REACHING + SIDE, size)


def subdivide(cubes: Array, kept: Array, out: Array | None = None) -> Array:
    """Turn coefficients (B, 7 ** D) into those of the same function on the ``kept`` halves.

    ``kept`` is (B, 2 ** D). A B-spline is exactly a sum of five of half its width on each axis.
    """
    size, done = kept.shape[1].bit_length() - 1, 0
    out = np.empty((np.count_nonzero(kept), cubes.shape[1]), F32) if out is None else out
    for some in slabs(len(cubes), size):
        finer = _two_scale(size)(cubes[some])
        done += _pick_halves(finer, kept[some], _halves_nodes(size), out[done:])
    return out


@compiled
def _pick_halves(finer: Array, kept: Array, places: Array, out: Array) -> int:
    count = 0
    for b in range(len(kept)):
        for half in range(kept.shape[1]):
            for j in range(0, places.shape[1] if kept[b, half] else 0, REACHING):
                start = b * finer.shape[1] + places[half, j]
                copy_run(REACHING, finer, start, out, count * out.shape[1] + j)
            count += kept[b, half]
    return count


def slabs(count: int, size: int) -> Iterator[slice]:
    """Cut ``count`` bricks into runs whose temporaries stay in the cache."""
    step = 2**16 // REACHING**size
    return (slice(start, start + step) for start in range(0, count, step))


def strides(count: int, size: int) -> Array:
    """Return what turns a point of `grid` into its position there."""
    return count ** np.arange(size - 1, -1, -1)
