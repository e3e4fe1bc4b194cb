"""Move rows from the parts that hold them to those that want them, in rounds that fit in memory."""

from collections.abc import Iterator, Sequence

import numpy as np
from dask.system import CPU_COUNT
from dask.task_spec import TaskRef

from dlsddr.core.jit import Array
from dlsddr.engine.graph import Graph
from dlsddr.engine.run import active_client

#: Arrays of the same rows, by name.
NamedRows = dict[str, Array]
# The values that a round moves for each thread, and the parts that a task joins.
_ROUND_VALUES, _RADIX = 2**22, 8


def rounds(values: Sequence[float]) -> Iterator[slice]:
    """Cut targets that get so many ``values`` into runs, each of which every thread can work on."""
    client = active_client()
    threads = max(sum(client.nthreads().values()), 1) if client else CPU_COUNT
    passed, start = np.cumsum([0, *values]), 0
    while start < len(values):
        stop = int(passed.searchsorted(passed[start] + threads * _ROUND_VALUES, "right")) - 1
        yield slice(start, start := min(max(stop, start + threads), len(values)))


def split_rows(rows: NamedRows, targets: Array, count: int) -> list[NamedRows]:
    """Return the rows of each target below ``count``, in their order. Others are left out."""
    order = np.flatnonzero((targets >= 0) & (targets < count))
    order = order[np.argsort(targets[order], kind="stable")]
    runs = np.split(order, targets[order].searchsorted(np.arange(1, count)))
    return [{name: values.take(run, axis=0) for name, values in rows.items()} for run in runs]


def join_rows(*parts: NamedRows) -> NamedRows:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def join_splits(*splits: list[NamedRows]) -> list[NamedRows]:
    return list(map(join_rows, *splits))


def exchange(graph: Graph, splits: list[TaskRef], count: int) -> list[TaskRef]:
    """Given tasks that return `split_rows`, return for each target a list of one: its rows."""
    return graph.shuffle("merge-groups", join_splits, splits, count, _RADIX)
