"""The paper's sums G and h within each window, for a gradient that is linear there.

With u the offset from a window's centre in spacings, the basis is ``psi = (1, u)``. Weighting the
loss by the window w gives ``G = sum of w psi psi'`` and ``h = -sum of d(w psi)``. A window is zero
at its rim, so integration by parts holds for each by itself.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from dlsddr.core.jit import VECTOR, Array, add_products, kernel
from dlsddr.core.local.hashing import slot_of

#: Rows count as spread evenly over bins of at least the spacing over 2 to this power.
SUB_BITS = 3
#: Bits for each coordinate in the key of a window.
NODE_BITS = 21


class Layout(NamedTuple):
    """Where each sum stands in a window's vector of them."""

    gram: Array  # (D + 1, D + 1)
    slopes: Array  # (D, D + 1) minus h
    square: int  # of the window itself, which gives the effective number of rows
    factors: Array  # (S, D) each sum is a product over the axes of these of `_axis_factors`


@cache
def layout_of(size: int) -> Layout:
    powers = np.eye(size + 1, size, -1, dtype=int)
    gram, slopes = powers[:, None] + powers, powers + 3 * powers[1:, None]
    listed = np.vstack([gram.reshape(-1, size), slopes.reshape(-1, size), np.full(size, 5)])
    factors, places = np.unique(listed, axis=0, return_inverse=True)
    first, second = np.split(places.ravel()[:-1], [(size + 1) ** 2])
    square = int(places.ravel()[-1])
    return Layout(first.reshape(size + 1, -1), second.reshape(size, -1), square, factors)


@cache
def _axis_factors(sub_bits: int) -> Array:
    """Return the means of w, w u, w u^2, w', (w u)' and w^2 in each bin of a cell, (bins, 4, 6)."""
    spline = BSpline.basis_element(np.arange(-2.0, 3.0))
    places, weights = np.polynomial.legendre.leggauss(4)
    u = (np.arange(2**sub_bits)[:, None, None] + (places + 1) / 2) / 2**sub_bits
    u = u - np.arange(-1, 3)[:, None]
    w, slope = spline(u), spline(u, 1)
    return np.stack([w, w * u, w * u * u, slope, w + slope * u, w * w], axis=2) @ weights / 2


@cache
def _tables(size: int, sub_bits: int) -> tuple[Array, Array]:
    """Return the factors for the last axis, and their products over the others, padded."""
    factors, axis = layout_of(size).factors, _axis_factors(sub_bits)
    factors = np.pad(factors, ((0, -len(factors) % VECTOR), (0, 0)))
    others = np.ones((1, 1, len(factors)))
    for kinds in factors.T[:-1]:
        others = others[:, None, :, None] * axis[:, None, :, kinds]
        others = others.reshape(len(others) * len(axis), -1, len(factors))
    return np.ascontiguousarray(others), np.ascontiguousarray(axis[:, :, factors[:, -1]])


def window_sums(
    places: Array, weights: Array, sub_bits: int, nodes: Array, table: Array
) -> tuple[Array, Array]:
    """Sum over bins at whole ``places`` (m, D), ``2 ** sub_bits`` to a cell, and cell by cell.

    Return the sums (windows, 2 folds, S) for the keys ``nodes``, and which bins any window covers.
    """
    size = places.shape[1]
    others, last = _tables(size, sub_bits)
    around = (np.argwhere(np.ones([4] * size)) - 1) @ node_strides(size)
    sums = np.zeros((len(nodes), 2, last.shape[2]))
    return sums, _accumulate(places, weights, sub_bits, nodes, table, around, others, last, sums)


def node_strides(size: int) -> Array:
    return 1 << NODE_BITS * np.arange(size)[::-1]


@kernel
def _accumulate(
    places: Array,
    weights: Array,
    sub_bits: int,
    nodes: Array,
    table: Array,
    around: Array,
    others: Array,
    last: Array,
    sums: Array,
) -> Array:
    size, width, within = places.shape[1], last.shape[2], (1 << sub_bits) - 1
    covered, found = np.zeros(len(places), np.bool_), np.empty(len(around), np.int64)
    current, any_found = -1, False
    for k in range(len(places)):
        cell, sub = 0, 0
        for a in range(size):
            cell = (cell << NODE_BITS) + (places[k, a] >> sub_bits)
            sub = (sub << sub_bits) + (places[k, a] & within)
        if cell != current:
            current, any_found = cell, False
            for m in range(len(around)):
                found[m] = table[slot_of(table, nodes, cell + around[m])]
                any_found |= found[m] >= 0
        covered[k] = any_found
        first, second = (sub >> sub_bits) * others.shape[1], (sub & within) * last.shape[1]
        for fold in range(2 if any_found else 0):
            weight = weights[k, fold]
            for m in range(len(around) if weight else 0):
                if found[m] >= 0:
                    at = (2 * found[m] + fold) * width
                    i, j = (first + (m >> 2)) * width, (second + (m & 3)) * width
                    for s in range(0, width, VECTOR):
                        add_products(sums, at + s, others, i + s, last, j + s, weight)  # type: ignore[call-arg]
    return covered
