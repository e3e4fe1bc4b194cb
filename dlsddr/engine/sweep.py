"""The one way to pass over the rows: a step for each block, and a tree that merges the answers."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from operator import call
from typing import Any
from weakref import WeakValueDictionary

import dask
import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from dlsddr.core.sample.sampling import Block
from dlsddr.engine.graph import Graph
from dlsddr.engine.run import annotated_layers
from dlsddr.engine.runs import Run, Runs, cut_runs
from dlsddr.errors import InputError

_MOST_VALUES = 2**22
_MOST_ROWS = 2**20
_FEWEST_ROWS = 2**14
# Enough to occupy a few cores, and to lose little in a crash, when the input is small.
_FEWEST_BLOCKS = 8
# A scheduler hands out about so many tasks a second. Beyond, each takes a run of blocks.
_MANY_TASKS, _LONGEST_RUN = 1000, 16
_MERGED_AT_ONCE = 4  # within a task, which bounds its memory

# By their arrays, for as long as any `LazyRows` has them.
_known_runs: WeakValueDictionary[tuple[Any, ...], Runs] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class LazyRows:
    points: da.Array  # (n, D), one block across the columns
    weights: da.Array | None = None  # (n,), cut alike
    others: tuple[da.Array, ...] = ()  # (n, ...), cut alike; a step gets them after its block

    def in_blocks(self, block_rows: int) -> "LazyRows":
        weights = None if self.weights is None else self.weights.rechunk(block_rows, method="tasks")
        return LazyRows(self.points.rechunk((block_rows, -1), method="tasks"), weights)

    def beside(self, *others: da.Array) -> "LazyRows":
        cut = (a.rechunk((self.points.chunks[0], *a.shape[1:]), method="tasks") for a in others)
        return LazyRows(self.points, self.weights, tuple(cut))

    def take_blocks(self, numbers: list[int]) -> "LazyRows":
        """They are numbered anew, and so are their rows."""
        if len(numbers) == self.points.numblocks[0]:
            return self
        weights = None if self.weights is None else self.weights.blocks[numbers]
        others = tuple(array.blocks[numbers] for array in self.others)
        return LazyRows(self.points.blocks[numbers], weights, others)

    def each_block(
        self, name: str, step: Callable[..., Any], merge: Callable[..., Any] | None = None
    ) -> tuple[Graph, list[TaskRef]]:
        """Start a graph that calls ``step``, which it holds once, on every block.

        Of very many blocks, one task reads several and returns the ``merge`` of their answers.
        """
        starts = np.cumsum([0, *self.points.chunks[0]]).tolist()
        if merge and len(starts) - 1 > _MANY_TASKS:
            runs = self._runs
        else:
            tasks, blocks = self._keyed_graph()
            runs = Runs([(number, Run([keys], {})) for number, keys in enumerate(blocks)], tasks)
        graph, answers = Graph(runs.shared, self._annotated), []
        take = partial(_take_block, step, 1 + (self.weights is not None))
        shared = graph.hold(f"{name}-step", partial(_call, take, merge))
        for first, run in runs.each:
            given = run, first, tuple(starts[first : first + len(run)]), *map(TaskRef, run.needs)
            answers.append(graph.call(name, call, shared, *given, is_source=run.is_source))
        return graph, answers

    @property
    def _arrays(self) -> list[da.Array]:
        return [a for a in (self.points, self.weights, *self.others) if a is not None]

    @property
    def _annotated(self) -> list[Any]:
        return [layer for a in self._arrays for layer in annotated_layers(a)]

    def _keyed_graph(self) -> tuple[dict[Any, Any], list[list[Any]]]:
        """Return the tasks that read the rows, and the keys of each block's arrays."""
        numbers, arrays = range(self.points.numblocks[0]), self._arrays
        if self._annotated:
            tasks = {key: task for a in arrays for key, task in a.dask.items()}
        else:
            arrays = dask.optimize(*arrays)
            tasks = dict(arrays[0].__dask_graph__())
        return tasks, [[(a.name, k, 0)[: 1 + a.ndim] for a in arrays] for k in numbers]

    @cached_property
    def _runs(self) -> Runs:
        length = min(math.ceil(self.points.numblocks[0] / _MANY_TASKS), _LONGEST_RUN)
        # A persisted array keeps its name, so the graph counts too.
        names = tuple((a.name, id(a.dask)) for a in self._arrays)
        if (runs := _known_runs.get(names)) is None:
            annotated = {key for layer in self._annotated for key in layer}
            runs = _known_runs[names] = cut_runs(*self._keyed_graph(), length, annotated)
        return runs

    def sweep(self, name: str, step: Callable[..., Any], merge: Callable[..., Any]) -> Any:
        """Return the merged answers. The blocks alone shape the tree, so float sums repeat."""
        graph, answers = self.each_block(name, step, merge)
        return graph.run([graph.reduce(f"merge-{name}", merge, answers)], name)[0]


def _take_block(step: Callable[..., Any], n_own: int, number: int, start: int, arrays: Any) -> Any:
    return step(Block(number, start, *arrays[:n_own]), *arrays[n_own:])


def _call(
    step: Callable[..., Any],
    merge: Any,
    run: Run,
    first: int,
    starts: tuple[int, ...],
    *given: Any,
) -> Any:
    # No name may hold a block, so that each is freed before the next is read.
    blocks = run.read(given)
    answers = (step(first + k, start, next(blocks)) for k, start in enumerate(starts))
    return _merged(merge, answers, len(starts))


def _merged(merge: Any, answers: Iterator[Any], count: int) -> Any:
    """Merge the next ``count`` answers in a tree."""
    if count == 1:
        return next(answers)
    each = math.ceil(count / _MERGED_AT_ONCE)
    return merge(*(_merged(merge, answers, min(each, count - at)) for at in range(0, count, each)))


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
