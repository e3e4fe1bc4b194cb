"""Graphs that count the rows on curves or sheets, and fit their widths."""

from functools import partial

import numpy as np

from dlsddr.core.catalogue.pieces import Pieces
from dlsddr.core.catalogue.widths import Distances, count_distances, fit_widths, merge_distances
from dlsddr.core.jit import Array
from dlsddr.core.sample.sampling import Block
from dlsddr.engine.graph import Graph
from dlsddr.engine.passes import RowMapper, add_up, count_members
from dlsddr.engine.sweep import LazyRows

# The pieces of a task, whose rows' distances then stay in the cache.
_TASK_PIECES = 2**13


def count_on_ridges(
    mapper: RowMapper, key: str, count: int, rows: LazyRows
) -> tuple[Array, Distances]:
    """Return the size of each of ``count`` ridges, and the rows' distances at their vertices."""
    return rows.sweep("count", partial(_count_block, mapper, key, count), _merge)


def _count_block(mapper: RowMapper, key: str, count: int, block: Block) -> tuple[Array, Distances]:
    found = mapper(block.points)
    distances = count_distances(found["vertex"], found["across"], block.weights)
    return count_members(found[key], block.weights, count), distances


def _merge(*parts: tuple[Array, Distances]) -> tuple[Array, Distances]:
    sizes, distances = zip(*parts, strict=True)
    return add_up(*sizes), merge_distances(*distances)


def measure_widths(pieces: Pieces, distances: Distances, count: int) -> Array:
    """Return the width at each of ``count`` vertices. A task takes some whole ridges."""
    widths, graph = np.full(count, np.nan), Graph()
    starts = np.unique(pieces.owners.searchsorted(pieces.owners[::_TASK_PIECES])).tolist()
    runs = map(slice, starts, [*starts[1:], None])
    given = graph.hold("pieces", pieces), graph.hold("distances", distances)
    tasks = [graph.call("measure-widths", _fit_some, *given, run) for run in runs]
    for vertices, found in graph.run(tasks, "measure") if distances.n_rows else ():
        widths[vertices] = found
    return widths


def _fit_some(pieces: Pieces, distances: Distances, run: slice) -> tuple[Array, Array]:
    some = Pieces(pieces.metric, *(part[run] for part in pieces[1:]))
    vertices, corners = np.unique(some.corners, return_inverse=True)
    some = some._replace(corners=corners.reshape(some.corners.shape))
    return vertices, fit_widths(some, distances.of_vertices(vertices), len(vertices))
