"""A small task graph with readable names."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from operator import getitem
from typing import Any
from uuid import uuid4

import numpy as np
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.local import get_sync
from dask.task_spec import DataNode, Task, TaskRef

from dlsddr.engine.run import active_client, run_tasks, unwatched

#: Given the name of a graph's stage and a function that runs it, returns its results.
Journal = Callable[[str, Callable[[], tuple[Any, ...]]], tuple[Any, ...]]

# The parts of one running total, which no number of workers can add any faster.
_LONGEST_CHAIN = 256

_is_within_task = ContextVar("dlsddr_within_task", default=False)
_journal: ContextVar[Journal | None] = ContextVar("dlsddr_journal", default=None)


@contextmanager
def journaled(journal: Journal | None) -> Iterator[None]:
    """Have every graph run through the ``journal``, which may know its results already."""
    token = _journal.set(journal)
    try:
        yield
    finally:
        _journal.reset(token)


def within_task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` in a task. Its graphs run there too, as a task must not wait for others."""
    token = _is_within_task.set(True)
    try:
        with unwatched():
            return function(*arguments)
    finally:
        _is_within_task.reset(token)


class _Source(Task):
    """Dask spreads such tasks over all workers. Others go to the one that holds their input."""

    __slots__ = ()
    data_producer = True


class Graph:
    """Tasks added one by one. Far cheaper than thousands of ``dask.delayed`` objects."""

    def __init__(
        self, tasks: Mapping[Any, Any] | None = None, annotated: Sequence[Any] = ()
    ) -> None:
        """Start from the input's ``tasks``, of which some are in its ``annotated`` layers."""
        self.tasks, self._annotated = dict(tasks or {}), annotated
        # A task may have effects, so a cluster must never answer from an earlier graph.
        self._token = uuid4().hex

    def _key(self, name: str) -> tuple[str, int]:
        return f"dlsddr-{name}-{self._token}", len(self.tasks)

    def hold(self, name: str, value: Any) -> TaskRef:
        """Put ``value`` in the graph once, for many tasks to use."""
        key = self._key(name)
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def call(
        self, name: str, function: Callable[..., Any], *arguments: Any, is_source: bool = False
    ) -> TaskRef:
        key = self._key(name)
        self.tasks[key] = (_Source if is_source else Task)(key, function, *arguments)
        return TaskRef(key)

    def _merge_groups(
        self, name: str, merge: Callable[..., Any], parts: list[TaskRef], length: int
    ) -> list[TaskRef]:
        """Call ``merge`` on groups of at most so many ``parts``; even ones, so that none lags."""
        groups = np.array_split(np.arange(len(parts)), -(-len(parts) // length))
        return [self.call(name, merge, *parts[some[0] : some[-1] + 1]) for some in groups]

    def reduce(
        self, name: str, combine: Callable[..., Any], parts: list[TaskRef], fan_in: int = 8
    ) -> TaskRef:
        """Combine ``parts`` in a tree."""
        while len(parts) > 1:
            parts = self._merge_groups(name, combine, parts, fan_in)
        return parts[0]

    def spread(
        self, name: str, function: Callable[..., Any], count: int, most: int, *arguments: Any
    ) -> list[TaskRef]:
        """Cut ``count`` items into slices of at most ``most``, and call ``function`` on each."""
        runs = (slice(at, at + most) for at in range(0, max(count, 1), most))
        return [self.call(name, function, *arguments, run) for run in runs]

    def shuffle(
        self, name: str, merge: Callable[..., Any], parts: list[TaskRef], count: int, radix: int
    ) -> list[TaskRef]:
        """Merge ``parts``, which are lists of ``count`` items; return a list of one for each item.

        It is a butterfly network: a round merges ``radix`` parts at a time, and cuts the result in
        as many shards. So a round has about a task for each part, and none is much larger than one.
        """
        if count == 1:
            return [self.reduce(name, merge, parts, radix)]
        if len(parts) > 1:
            parts = self._merge_groups(name, merge, parts, radix)
        found = []
        for some in np.array_split(np.arange(count), min(radix, count) if parts[1:] else count):
            shards = [self.call("shard", getitem, p, slice(some[0], some[-1] + 1)) for p in parts]
            found += self.shuffle(name, merge, shards, len(some), radix)
        return found

    def accumulate(
        self, name: str, merge: Callable[..., Any], parts: list[TaskRef], count: int, radix: int
    ) -> list[TaskRef]:
        """Do as `shuffle`, but with a running total of each item if they are few.

        A tree holds several totals on each of its levels, so its memory grows with the parts.
        """
        if count > 2 * radix:
            return self.shuffle(name, merge, parts, count, radix)
        found = []
        for item in range(count):
            own = [self.call("shard", getitem, part, slice(item, item + 1)) for part in parts]
            totals = []
            for chain in (own[k : k + _LONGEST_CHAIN] for k in range(0, len(own), _LONGEST_CHAIN)):
                total = chain[0]
                for k in range(1, len(chain), 2):
                    total = self.call(name, merge, total, *chain[k : k + 2])
                totals.append(total)
            found.append(self.reduce(name, merge, totals, 2))
        return found

    def run(self, results: list[TaskRef], stage: str) -> tuple[Any, ...]:
        keys, journal = [result.key for result in results], _journal.get()
        if _is_within_task.get():
            return get_sync(self.tasks, keys, callbacks=[])
        with warnings.catch_warnings(), journaled(None):
            # The model is bounded, and unlike scattered data it outlives a worker's death.
            warnings.filterwarnings("ignore", "Sending large graph")
            run = partial(run_tasks, self._with_annotations(), keys, stage)
            return journal(stage, run) if journal else run()

    def _with_annotations(self) -> Mapping[Any, Any]:
        if not self._annotated or active_client() is None:
            return self.tasks
        rest, layers = dict(self.tasks), []
        for layer in self._annotated:
            own = {key: rest.pop(key) for key in layer if key in rest}
            layers.append(MaterializedLayer(own, layer.annotations))
        named = {f"{self._token}-{k}": x for k, x in enumerate([*layers, MaterializedLayer(rest)])}
        return HighLevelGraph(named, {name: set() for name in named})
