"""A Dask frame as fixed partitions. Dask cuts and shuffles one differently for each query."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from dlsddr.engine.run import compute
from dlsddr.io.table.blocks import each_block, read_name
from dlsddr.io.table.held import hold
from dlsddr.io.table.order import is_dask_frame, require_same_order

_WEIGHTS = "dlsddr weights"


class Partitions(NamedTuple):
    columns: pd.DataFrame  # with no rows: the frame's `_meta`, as Dask documents it
    parts: da.Array  # (partitions,) each block is one. Weights may follow its own columns
    lengths: tuple[int, ...]

    def stack(
        self, convert: Callable[[Any], np.ndarray], shape: tuple[int, ...], dtype: Any
    ) -> da.Array:
        """Return the array whose rows have ``shape``, and whose blocks ``convert`` makes."""
        filled = np.flatnonzero(self.lengths).tolist() or [0]
        return each_block(
            convert,
            self.parts.blocks[filled] if len(filled) < len(self.lengths) else self.parts,
            "read",
            chunks=(tuple(self.lengths[k] for k in filled), *((size,) for size in shape)),
            new_axis=range(1, 1 + len(shape)),
            meta=np.empty((0,) * (1 + len(shape)), dtype),
        )

    def partition(self, number: int) -> pd.DataFrame:
        part = Delayed((self.parts.name, number), self.parts.dask, layer=self.parts.name).compute()
        return part.iloc[:, : self.columns.shape[1]]


def _same(part: Any) -> Any:
    return part


def _as_blocks(frame: Any) -> da.Array:
    parts, name = frame.to_delayed(), read_name()
    aliases = {(name, k): Task((name, k), _same, TaskRef(part.key)) for k, part in enumerate(parts)}
    graph = HighLevelGraph.from_collections(name, dict(parts[0].dask) | aliases)
    return da.Array(graph, name, ((1,) * len(parts),), meta=np.empty(0, object))


def _length(part: Any) -> np.ndarray:
    return np.array([len(part)])


def _count(parts: da.Array) -> tuple[int, ...]:
    lengths = each_block(_length, parts, "count", meta=np.empty(0, np.int64))
    return tuple(compute(lengths, stage="read")[0].tolist())


def count_partitions(frame: Any) -> Partitions:
    """Compute a Dask ``frame`` to count its rows, and keep nothing."""
    return Partitions(frame._meta, parts := _as_blocks(frame), _count(parts))


def hold_partitions(frame: Any, weights: Any) -> tuple[Partitions, Partitions, Any]:
    """Compute a Dask ``frame`` once, with any ``weights`` that come from it.

    Return it as it is held, the same partitions as Dask would compute them again, and the weights.
    """
    if (both := _with_weights(frame, weights)) is None:
        require_same_order(frame, weights)
    (parts,) = hold(lazy := _as_blocks(frame if both is None else both))
    held = Partitions(frame._meta, parts, _count(parts))
    if both is not None:
        weights = held.stack(partial(_as_floats, itemgetter(_WEIGHTS)), (), np.float64)
    return held, held._replace(parts=lazy), weights


def _with_weights(frame: Any, weights: Any) -> Any:
    """Return one query for both, if Dask sees that they have the same rows."""
    if not (is_dask_frame(weights) and weights.ndim == 1):
        return None
    both = frame.assign(**{_WEIGHTS: weights})
    # Any other kind of expression would match them by their index, and not by position.
    return both if type(both.expr).__name__ == "Assign" else None


def _as_floats(select: Callable[[Any], Any], part: Any) -> np.ndarray:
    return select(part).to_numpy(np.float64, na_value=np.nan)


def stack_frame(partitions: Partitions) -> da.Array:
    """Return all columns (n, D), or the values (n,) of a series, as floats."""
    shape = partitions.columns.shape[1:]
    return partitions.stack(partial(_as_floats, partial(_first_columns, shape)), shape, np.float64)


def _first_columns(shape: tuple[int, ...], part: Any) -> Any:
    return part.iloc[:, : shape[0]] if shape else part
