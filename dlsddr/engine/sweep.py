"""The graph of one pass over equal blocks of rows, whose small answers are merged in a tree."""

import math
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import dask
import dask.array as da
import numpy as np

from dlsddr.errors import InputError

T = TypeVar("T")
Step = Callable[[int, np.ndarray, np.ndarray | None], T]

_MOST_VALUES = 2**22
_MOST_ROWS = 2**20
_FEWEST_ROWS = 2**14
# Enough to occupy a few cores, and to lose little in a crash, when the input is small.
_FEWEST_BLOCKS = 8
_FAN_IN = 8


def choose_block_rows(points: da.Array) -> int:
    """Rows per block: ``dlsddr.block-rows`` of Dask's configuration, or a size that suits."""
    chosen = dask.config.get("dlsddr.block-rows", None)
    if chosen is not None:
        if not isinstance(chosen, int) or chosen < 1:
            raise InputError(f"dlsddr.block-rows must be a positive whole number, not {chosen!r}.")
        return chosen
    rows, features = points.shape
    wanted = max(math.ceil(rows / _FEWEST_BLOCKS), _FEWEST_ROWS)
    wanted = max(min(wanted, _MOST_ROWS, _MOST_VALUES // features, rows), 1)
    source = points.chunks[0]
    if len(set(source[:-1])) == 1 and source[-1] <= source[0] and 2 * source[0] >= wanted:
        # A block that lies within one source chunk needs no rows from another worker.
        fewest = math.ceil(source[0] / (1.5 * wanted))
        for parts in range(fewest, 2 * fewest + 1):
            if source[0] % parts == 0:
                return source[0] // parts
    return wanted


def sweep(
    step: Step[T],
    merge: Callable[[list[T]], T],
    points: da.Array,
    weights: da.Array | None,
    *,
    block_rows: int,
    name: str,
) -> da.Array:
    """Build the graph that calls ``step(index, block, weights)`` on every block.

    Block ``index`` starts at row ``index * block_rows``. ``step`` enters the graph once, however
    many blocks there are. The tree's shape depends on their number alone, so float sums repeat
    exactly. The result is a 1 x 1 object array that holds the merged answer.
    """
    # A step may have effects, so a cluster must never answer from an earlier pass.
    shared = dask.delayed(step, name=f"{name}-step-{uuid.uuid4().hex}", traverse=False)
    arrays = [points.rechunk((block_rows, -1), method="tasks")]
    if weights is not None:
        arrays.append(weights.rechunk(block_rows, method="tasks")[:, None])
    meta = np.empty((0, 0), object)
    answers = da.map_blocks(_call, shared, *arrays, token=name, chunks=(1, 1), meta=meta)
    # Fusion names a task after its last part, so the reduction carries the name too.
    combine = partial(_merge, merge)
    return da.reduction(
        answers,
        combine,
        combine,
        keepdims=True,
        split_every={0: _FAN_IN, 1: 2},
        dtype=object,
        meta=meta,
        name=name,
    )


def _call(
    step: Step[T], block: np.ndarray, weights: np.ndarray | None = None, *, block_id: tuple = ()
) -> np.ndarray:
    return _boxed(step(block_id[0], block, None if weights is None else weights[:, 0]))


def _merge(merge: Callable[[list[T]], T], answers: np.ndarray, **_: Any) -> np.ndarray:
    return answers if answers.size <= 1 else _boxed(merge(list(answers.flat)))


def _boxed(answer: object) -> np.ndarray:
    box = np.empty((1, 1), object)
    box[0, 0] = answer
    return box
