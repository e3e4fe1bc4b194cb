"""Dask's shuffle on disk gives a partition's rows in another order each time (dask issue 10034).

It is behind a frame's merges, sorts and groups when there is no cluster.
"""

import sys
from collections.abc import Iterable, Mapping
from itertools import compress
from typing import Any

import cloudpickle
from dask.base import is_dask_collection
from dask.utils import key_split

from dlsddr.errors import InputError, warn

_CURE = "call persist() on the frame first, or write it to Parquet"


def is_dask_frame(source: Any) -> bool:
    lazy = sys.modules.get("dask.dataframe")  # Slow to import, and needless unless in use.
    return lazy is not None and isinstance(source, lazy.Series | lazy.DataFrame)


def _tasks_of(source: Any) -> Mapping[Any, Any]:
    """Only frames shuffle on disk, so no graph is built unless those are in use."""
    may_shuffle = "dask.dataframe" in sys.modules and is_dask_collection(source)
    return source.__dask_graph__() if may_shuffle else {}


def _shuffles(tasks: Iterable[Any]) -> set[Any]:
    """Return the key of each shuffle's folder."""
    return {key for key in tasks if key_split(key) == "zpartd"}


def is_unordered(source: Any) -> bool:
    return bool(_shuffles(_tasks_of(source)))


def warn_if_unordered(source: Any) -> None:
    """Warn a user who is to get an answer for each row, by its position alone."""
    if is_unordered(source):
        warn(
            "Dask shuffles these rows, and may order them differently each time, so answers "
            f"cannot be matched with them by position: {_CURE}."
        )


def require_same_order(points: Any, weights: Any) -> None:
    """Refuse ``weights`` that are computed apart from the ``points``, if either has no order."""
    if weights is None:
        return
    graphs = _tasks_of(points), _tasks_of(weights)
    mine, theirs = shuffles = list(map(_shuffles, graphs))
    if mine == theirs:
        return
    fault = "Dask shuffles the rows anew each time, so weights that are computed apart from them"
    cure = f"take them as a column of the same frame, or {_CURE}"
    items = (item for graph in compress(graphs, shuffles) for item in graph.items())
    work = [task for key, task in items if key_split(key) != "frompandas"]
    if b"set_partitions_pre" not in cloudpickle.dumps(work):  # the function by which Dask sorts
        raise InputError(f"{fault} would land on the wrong rows: {cure}.")
    warn(f"{fault} are right only if they are sorted last, and with no ties: {cure}.")
