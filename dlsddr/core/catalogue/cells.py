"""All that is summed up of the rows in each cell: an object, or an object and a value."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.catalogue.statistics import BinnedColumn, bin_column, merge_binned
from dlsddr.core.jit import Array


class CellSums(NamedTuple):
    cells: Array  # (m,) ascending
    limits: Array  # (m,) the most weight that each can come to
    sizes: Array  # (m,) the weight so far
    vectors: Array  # (m, 3) on the sphere, the weighted sum of the rows' unit vectors
    columns: list[BinnedColumn]


def sum_cells(
    cells: Array, limits: Array, weights: Array, vectors: Array, values: list[Array]
) -> CellSums:
    """Sum up rows that are in the order of their ``cells``. ``values`` has each column (n,)."""
    starts = np.flatnonzero(np.diff(cells, prepend=-1))
    stops, limits = np.r_[starts, len(cells)], limits[starts]
    sums = np.add.reduceat(weights[:, None] * np.c_[np.ones(len(cells)), vectors], starts)
    columns = [bin_column(stops, column, weights, limits) for column in values]
    return CellSums(cells[starts], limits, sums[:, 0], sums[:, 1:], columns)


def merge_cell_sums(*parts: CellSums) -> CellSums:
    if len(filled := [part for part in parts if len(part.cells)]) < 2:
        return [*filled, parts[0]][0]
    cells, limits, sizes, vectors = (np.concatenate([p[k] for p in filled]) for k in range(4))
    cells, firsts, own = np.unique(cells, return_index=True, return_inverse=True)
    sums = np.zeros((len(cells), vectors.shape[1]))
    np.add.at(sums, own, vectors)
    columns = zip(*(part.columns for part in filled), strict=True)
    merged = [merge_binned(list(column), own, limits[firsts]) for column in columns]
    return CellSums(cells, limits[firsts], np.bincount(own, sizes), sums, merged)
