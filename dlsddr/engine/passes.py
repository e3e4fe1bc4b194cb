"""Passes over the input's rows: sample them, map them, count them."""

from collections.abc import Callable
from functools import partial
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.sample.sampling import Block, Draw, Sample, draw_block, finish_draw, merge_draws
from dlsddr.core.sample.scaling import Scaler
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError

RowMapper = Callable[[Array], dict[str, Array]]
_EXCEPTIONS = 3
# A squared working distance that is more than a rounding error, and makes a column worth keeping.
_OFF = 1e-4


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


def add_exceptions(rows: LazyRows, sample: Sample, scaler: Scaler, seed: int) -> Sample | None:
    """Return the ``sample`` with a few rows that need a column which the ``scaler`` leaves out.

    It is None if there are no such rows.
    """
    dropped = np.delete(sample.bounds, scaler.kept, axis=1)
    if sample.is_whole or (dropped[0] == dropped[1]).all():
        return None
    constants = np.where(np.ptp(sample.points, axis=0) == 0, sample.points[0], np.nan)
    step = partial(_draw_exceptions, scaler, constants, seed)
    found = rows.sweep("sample", step, partial(merge_draws, _EXCEPTIONS))
    if not len(found.keys):
        return None
    return sample._replace(
        points=np.r_[sample.points, found.points],
        counts=np.r_[sample.counts, np.ones(len(found.keys))],
        weights=np.r_[sample.weights, found.weights],
        n_usable=max(sample.n_usable, len(sample.points) + len(found.keys) + 1),
    )


def _draw_exceptions(scaler: Scaler, constants: Array, seed: int, block: Block) -> Draw:
    with np.errstate(over="ignore", invalid="ignore"):  # such rows are not drawn
        working = scaler.enter(block.points)
        is_off = scaler.left_out(block.points, working) > _OFF * (1 + (working**2).sum(axis=1))
    is_off |= (np.abs(block.points - constants) > 4 * np.spacing(np.abs(constants))).any(axis=1)
    weights = is_off * (1.0 if block.weights is None else block.weights)
    return draw_block(seed, _EXCEPTIONS, np.inf, block._replace(weights=weights))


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
