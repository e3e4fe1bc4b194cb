"""A small task graph with readable names."""

import warnings
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any
from uuid import uuid4

from dask.delayed import Delayed
from dask.local import get_sync
from dask.task_spec import DataNode, Task, TaskRef

from dlsddr.engine.run import compute

_is_within_task = ContextVar("dlsddr_within_task", default=False)


def within_task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call ``function`` in a task. Its graphs run there too, as a task must not wait for others."""
    token = _is_within_task.set(True)
    try:
        return function(*arguments)
    finally:
        _is_within_task.reset(token)


def _collect(*values: Any) -> tuple[Any, ...]:
    return values


class Graph:
    """Tasks added one by one. Far cheaper than thousands of ``dask.delayed`` objects."""

    def __init__(self, tasks: Mapping[Any, Any] | None = None) -> None:
        self.tasks = dict(tasks or {})
        # A task may have effects, so a cluster must never answer from an earlier graph.
        self._token = uuid4().hex

    def _key(self, name: str) -> tuple[str, int]:
        return f"dlsddr-{name}-{self._token}", len(self.tasks)

    def hold(self, name: str, value: Any) -> TaskRef:
        """Put ``value`` in the graph once, for many tasks to use."""
        key = self._key(name)
        self.tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def call(self, name: str, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        key = self._key(name)
        self.tasks[key] = Task(key, function, *arguments)
        return TaskRef(key)

    def reduce(
        self, name: str, combine: Callable[..., Any], parts: list[TaskRef], fan_in: int = 8
    ) -> TaskRef:
        """Combine ``parts`` in a tree."""
        while len(parts) > 1:
            groups = (parts[at : at + fan_in] for at in range(0, len(parts), fan_in))
            parts = [self.call(name, combine, *group) for group in groups]
        return parts[0]

    def spread(
        self, name: str, function: Callable[..., Any], count: int, most: int, *arguments: Any
    ) -> list[TaskRef]:
        """Cut ``count`` items into slices of at most ``most``, and call ``function`` on each."""
        runs = (slice(at, at + most) for at in range(0, max(count, 1), most))
        return [self.call(name, function, *arguments, run) for run in runs]

    def run(self, results: list[TaskRef], stage: str) -> tuple[Any, ...]:
        last = self.call("collect", _collect, *results)
        if _is_within_task.get():
            return get_sync(self.tasks, last.key, callbacks=[])
        with warnings.catch_warnings():
            # The sample is bounded, and unlike scattered data it outlives a worker's death.
            warnings.filterwarnings("ignore", "Sending large graph")
            return compute(Delayed(last.key, self.tasks), stage=stage)[0]
