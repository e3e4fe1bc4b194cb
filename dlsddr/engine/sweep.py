"""The one way to pass over the rows: a step for each block, and a tree that merges the answers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import dask
import dask.array as da
from dask.task_spec import TaskRef

from dlsddr.core.sample.sampling import Block
from dlsddr.engine.graph import Graph
from dlsddr.errors import InputError

_MOST_VALUES = 2**22
_MOST_ROWS = 2**20
_FEWEST_ROWS = 2**14
# Enough to occupy a few cores, and to lose little in a crash, when the input is small.
_FEWEST_BLOCKS = 8
# Beyond so many tasks a scheduler sets the pace, so each takes a run of up to four blocks.
_MANY_TASKS, _LONGEST_RUN = 1024, 4


class LazyRows(NamedTuple):
    points: da.Array  # (n, D), one block across the columns
    weights: da.Array | None = None  # (n,), cut alike

    def in_blocks(self, block_rows: int) -> "LazyRows":
        weights = None if self.weights is None else self.weights.rechunk(block_rows, method="tasks")
        return LazyRows(self.points.rechunk((block_rows, -1), method="tasks"), weights)

    def each_block(
        self, name: str, step: Callable[[Block], Any], merge: Callable[..., Any] | None = None
    ) -> tuple[Graph, list[TaskRef]]:
        """Start a graph that calls ``step``, which it holds once, on every block.

        Of very many blocks, one task reads several and returns the ``merge`` of their answers.
        """
        arrays = dask.optimize(*(array for array in self if array is not None))
        graph = Graph(arrays[0].__dask_graph__())
        shared, answers, start = graph.hold(f"{name}-step", step), [], 0
        for index, count in enumerate(self.points.chunks[0]):
            parts = (TaskRef((a.name, index, 0)[: 1 + a.ndim]) for a in arrays)
            answers.append(graph.call(name, _call, shared, index, start, *parts))
            start += count
        if merge and (run := min(len(answers) // _MANY_TASKS, _LONGEST_RUN)):
            graph.fuse(answers := graph.merge_runs(name, merge, answers, run))
        return graph, answers

    def sweep(self, name: str, step: Callable[[Block], Any], merge: Callable[..., Any]) -> Any:
        """Return the merged answers. The blocks alone shape the tree, so float sums repeat."""
        graph, answers = self.each_block(name, step, merge)
        return graph.run([graph.reduce(f"merge-{name}", merge, answers)], name)[0]


def _call(step: Callable[[Block], Any], *parts: Any) -> Any:
    return step(Block(*parts))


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
