"""Passes over the input's rows: sample them, map them, count them."""

from collections.abc import Callable
from functools import partial
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from dlsddr.core.jit import Array
from dlsddr.core.sampling import Sample, draw_block, finish_draw, merge_draws
from dlsddr.engine.graph import Graph
from dlsddr.errors import InputError

RowMapper = Callable[[Array], dict[str, Array]]


def _blocks(points: da.Array, weights: da.Array | None) -> tuple[Graph, list[tuple[Any, Any]]]:
    """Start a graph from the arrays' own; list each block of rows with its weights, cut alike."""
    arrays = [points] if weights is None else [points, weights]
    tasks: dict[Any, Any] = {}
    for array in arrays:
        tasks.update(array.__dask_graph__())
    blocks = [
        (TaskRef((points.name, i, 0)), None if weights is None else TaskRef((arrays[1].name, i)))
        for i in range(points.numblocks[0])
    ]
    return Graph(tasks), blocks


def draw_sample(points: da.Array, weights: da.Array | None, size: int, seed: int) -> Sample:
    """Draw at most ``size`` rows of ``points`` (n, D), which has one block across its columns."""
    starts = np.cumsum((0, *points.chunks[0][:-1])).tolist()
    # Unweighted keys are uniform, so blocks need not send rows that cannot win ...
    max_key = 4 * (size + 10) / max(len(points), 1) if weights is None else np.inf
    while True:
        graph, blocks = _blocks(points, weights)
        draws = [
            graph.call("sample", draw_block, *block, start, seed, size, max_key)
            for block, start in zip(blocks, starts, strict=True)
        ]
        merged = graph.reduce("merge-samples", partial(merge_draws, size), draws)
        (draw,) = graph.run([merged], "sample")
        if draw.n_bad_weights:
            raise InputError(
                f"{draw.n_bad_weights:,} of the weights are negative or infinite: "
                "weights act as counts, so give a row 0 to leave it out."
            )
        if len(draw.keys) >= min(size + 1, draw.n_usable):
            return finish_draw(draw, size)
        # ... unless most rows turn out to be missing.
        max_key = max(2 * max_key, 4 * (size + 10) / draw.n_usable)


def _apply(block: Array, mapper: RowMapper) -> dict[str, Array]:
    return mapper(block)


def map_rows(mapper: RowMapper, points: da.Array, name: str) -> dict[str, da.Array]:
    """Apply ``mapper`` to each block lazily. Outputs computed together share the work."""
    shared = dask.delayed(mapper, traverse=False)
    blocks = da.map_blocks(
        _apply, points, shared, drop_axis=1, meta=np.empty(0, object), token=f"dlsddr-{name}"
    )
    outputs = {}
    for key, empty in mapper(np.empty((0, points.shape[1]))).items():
        outputs[key] = da.map_blocks(
            getitem,
            blocks,
            key,
            new_axis=range(1, empty.ndim),
            chunks=(points.chunks[0], *((length,) for length in empty.shape[1:])),
            meta=empty,
            token=f"dlsddr-{key}",
        )
    return outputs


def count_members(ids: Array, weights: Array | None, n_groups: int) -> Array:
    """Sum the weights, or count the rows, of each id from 0. Missing weights count for nothing."""
    known = ids >= 0
    chosen = None if weights is None else np.nan_to_num(weights[known].astype(np.float64))
    return np.bincount(ids[known], chosen, n_groups)


def _count_block(
    block: Array, weights: Array | None, mapper: RowMapper, key: str, n_groups: int
) -> Array:
    return count_members(mapper(block)[key], weights, n_groups)


def _add(*counts: Array) -> Array:
    return np.sum(counts, axis=0)


def count_rows(
    mapper: RowMapper, key: str, n_groups: int, points: da.Array, weights: da.Array | None
) -> Array:
    """Return `count_members` of the output ``key`` over all rows."""
    graph, blocks = _blocks(points, weights)
    shared = graph.hold("model", mapper)
    counts = [graph.call("count", _count_block, *block, shared, key, n_groups) for block in blocks]
    return graph.run([graph.reduce("add-counts", _add, counts)], "count")[0]
