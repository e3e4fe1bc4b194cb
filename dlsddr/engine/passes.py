"""Passes over the input's rows: sample them, map them, count them."""

from collections.abc import Callable
from functools import partial
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.sample.sampling import Block, Sample, draw_block, finish_draw, merge_draws
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError

RowMapper = Callable[[Array], dict[str, Array]]


def draw_sample(rows: LazyRows, size: int, seed: int) -> Sample:
    """Draw at most ``size`` rows."""
    # Unweighted keys are uniform, so blocks need not send rows that cannot win ...
    enough = size + 10 * size**0.5 + 40
    max_key = enough / max(len(rows.points), 1) if rows.weights is None else np.inf
    while True:
        step = partial(draw_block, seed, size, max_key)
        draw = rows.sweep("sample", step, partial(merge_draws, size))
        if draw.n_bad_weights:
            raise InputError(
                f"{draw.n_bad_weights:,} of the weights are negative or infinite: "
                "weights act as counts, so give a row 0 to leave it out."
            )
        if len(draw.keys) >= min(size + 1, draw.n_usable):
            return finish_draw(draw, size)
        # ... unless most rows turn out to be missing.
        max_key = max(2 * max_key, enough / draw.n_usable)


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


def _count_block(mapper: RowMapper, key: str, n_groups: int, block: Block) -> Array:
    return count_members(mapper(block.points)[key], block.weights, n_groups)


def add_up(*parts: Any) -> Any:
    return sum(parts[1:], parts[0])


def count_rows(mapper: RowMapper, key: str, n_groups: int, rows: LazyRows) -> Array:
    """Return `count_members` of the output ``key`` over all rows."""
    return rows.sweep("count", partial(_count_block, mapper, key, n_groups), add_up)
