"""Gather rows in cubes, whose moments stand in for them once they are blurred.

A cube of level l has the side 2 ** l. Moments add up, so blocks give the cells of all rows in a
tree, and a cell's Gaussian moves only a little when a row comes or goes.
"""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.hashing import find_keys, mix
from dlsddr.core.jit import Array, compiled, concatenate, plain, take

#: A cell's side, in widths of its blur. Even rows then have a ripple of under 1 in 10,000.
SIDE = 1.5
# The bits of a mean below the blur's width that no order of the blocks can change.
_KEPT_BITS = 20
# After so many doublings, any two finite working points on one side of each axis share a cube.
_MOST_STEPS = 128


class Cells(NamedTuple):
    corners: Array  # (K, D + 1) whole numbers: the place in sides, and last the level
    weights: Array  # (K,) in observations
    means: Array  # (K, D)
    covariances: Array  # (K, D, D)
    widths: Array  # (K,) of the blur: its standard deviation across a ridge


def corners_of(points: Array, levels: Array) -> Array:
    """Return the corners (n, D + 1) of the cubes of ``levels`` (n,) that hold the ``points``."""
    places = np.floor(points * np.exp2(-levels)[:, None]).clip(-(2.0**62), 2.0**62)
    return np.column_stack([places, levels]).astype(np.int64)


def coarser(corners: Array, steps: int = 1) -> Array:
    """Return the corners of the cubes that hold these, so many levels up."""
    found = corners >> steps
    found[:, -1] = corners[:, -1] + steps
    return found


def names_of(corners: Array) -> Array:
    """Hash each row of ``corners`` to a whole number from 0 to 2 ** 62."""
    return _names(plain(corners, np.int64))


@compiled
def _names(corners: Array) -> Array:
    names = np.empty(len(corners), np.int64)
    for row in range(len(corners)):
        state = 1
        for a in range(corners.shape[1]):
            state = mix(state, corners[row, a])
        names[row] = state & (2**62 - 1)
    return names


def group(corners: Array) -> tuple[Array, Array]:
    """Return one row of each distinct corner, and the number of each row's among those.

    They are in the order of their names, which no order of the rows can change.
    """
    names = names_of(corners)
    leaders = find_keys(names, names)
    chosen = np.flatnonzero(leaders == np.arange(len(names)))
    chosen = chosen[np.argsort(names[chosen])]
    numbers = np.empty(len(names), np.int64)
    numbers[chosen] = np.arange(len(chosen))
    return chosen, numbers[leaders]


def bin_rows(corners: Array, weights: Array, points: Array, widths: Array) -> Cells:
    """Return the cells of the ``points`` (n, D) that lie in the cubes with ``corners``."""
    return _pooled(Cells(corners, weights, points, np.empty((0, 0, 0)), widths))


def merge_cells(*parts: Cells) -> Cells:
    return _pooled(concatenate(parts)) if len(parts) > 1 else parts[0]


def coarsen(cells: Cells, steps: int = 1) -> Cells:
    """Join the cells of each cube that lies so many levels up. Their blur stays as it is."""
    return _pooled(cells._replace(corners=coarser(cells.corners, steps))) if steps else cells


def _pooled(cells: Cells) -> Cells:
    chosen, numbers = group(cells.corners)
    return Cells(cells.corners[chosen], *_pool(numbers, len(chosen), *map(plain, cells[1:])))


@compiled
def _pool(
    numbers: Array, count: int, weights: Array, means: Array, covariances: Array, widths: Array
) -> tuple[Array, Array, Array, Array]:
    """Add up moments by the update of Chan, Golub and LeVeque. Rows have no ``covariances``."""
    size = means.shape[1]
    totals, middles = np.zeros(count), np.zeros((count, size))
    spreads, blurs, offset = np.zeros((count, size, size)), np.zeros(count), np.empty(size)
    for row in range(len(numbers)):
        k = numbers[row]
        totals[k] += weights[row]
        share = weights[row] / totals[k]
        blurs[k] += share * (widths[row] - blurs[k])
        for a in range(size):
            offset[a] = means[row, a] - middles[k, a]
            middles[k, a] += share * offset[a]
        for a in range(size):
            for b in range(size):
                own = covariances[row, a, b] if len(covariances) else 0.0
                own += (1 - share) * offset[a] * offset[b]
                spreads[k, a, b] += share * (own - spreads[k, a, b])
    return totals, middles, spreads, blurs


def rounded(cells: Cells) -> Cells:
    """Round off the last digits of the moments, which depend on the order of the blocks."""
    widths = cells.widths.astype(np.float32)
    steps = np.exp2(np.floor(np.log2(widths)) - _KEPT_BITS).astype(float)
    steps, squares = steps[:, None], (2**_KEPT_BITS * steps**2)[:, None, None]
    means = np.rint(cells.means / steps) * steps
    covariances = np.rint(cells.covariances / squares) * squares
    return Cells(*cells[:2], means, covariances, widths.astype(float))


def without_outliers(cells: Cells, reach: float) -> Cells:
    """Drop each single row that has no other within ``reach``, as an extreme value gives."""
    far = np.flatnonzero(np.abs(cells.means).max(axis=1) > reach)
    gaps = KDTree(cells.means[far]).query(cells.means[far], [2])[0][:, 0]
    is_stray = (gaps > reach) & ~cells.covariances[far].any(axis=(1, 2))
    is_stray &= (np.abs(cells.means[far]).max(axis=1) > 2 * reach) & (len(far) < len(cells.means))
    return take(cells, np.delete(np.arange(len(cells.means)), far[is_stray]))


class Bounded(NamedTuple):
    """Cells that have been coarsened until there are few enough, whatever the blocks."""

    cells: Cells
    steps: int = 0  # by how many levels


def merge_bounded(most: int, *parts: Bounded) -> Bounded:
    if len(parts) > 2 and sum(len(part.cells.weights) for part in parts) > most:
        return reduce(partial(merge_bounded, most), parts)  # two at a time need less memory
    steps = max(part.steps for part in parts)
    cells = merge_cells(*(coarsen(part.cells, steps - part.steps) for part in parts))
    while len(cells.weights) > most:
        # Cubes on either side of an axis never meet, so in the end there is one for all.
        if steps > _MOST_STEPS:
            return Bounded(_pooled(cells._replace(corners=0 * cells.corners)), steps)
        cells, steps = coarsen(cells), steps + 1
    return Bounded(cells, steps)
