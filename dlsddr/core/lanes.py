"""Points side by side, as the compiled code that evaluates a log density takes them."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import LANES, Array, kernel, lean, plain


class Lanes(NamedTuple):
    """The points, what is found at them, and scratch space. Matrices are lower triangles."""

    points: Array  # (D, lanes)
    height: Array  # (lanes,) log density, up to a constant
    base_height: Array  # (lanes,) that of the base alone
    remoteness: Array  # (lanes,) how far the rows are, as a squared length that each model defines
    gradient: Array  # (D, lanes)
    stiffness: Array  # (D, D, lanes) the inverse squared length on which the model varies
    hessian: Array  # (D, D, lanes)
    distances: Array
    shares: Array
    vectors: Array
    matrices: Array
    scalars: Array


def make_lanes(size: int, n_components: int) -> Lanes:
    shapes = [(size,), (), (), (), (size,), (size, size), (size, size)]
    scratch = [(n_components,), (n_components,), (3, size + 1), (2, size, size), (5,)]
    return Lanes(*(np.zeros((*shape, LANES)) for shape in shapes + scratch))


@lean
def add_scaled(out: Array, factor: float, values: Array, n: int) -> None:
    for i in range(n):
        out[i] += factor * values[i]


@lean
def add_product(out: Array, left: Array, right: Array, n: int) -> None:
    for i in range(n):
        out[i] += left[i] * right[i]


def locality_order(points: Array) -> Array:
    """Return an order in which rows that are close in the first three columns tend to be close."""
    size = min(points.shape[1], 3)
    bits = min(len(points).bit_length(), 18) // size
    spread = (np.arange(2**bits)[:, None] >> np.arange(bits) & 1) << size * np.arange(bits)
    return _counting_sort(plain(points[:, :3]), spread.sum(axis=1))


@kernel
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
