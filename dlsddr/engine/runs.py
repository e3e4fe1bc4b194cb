"""Read several consecutive blocks in one task, as a scheduler cannot keep up with one for each.

The input's graph is cut into such *runs* once, and every sweep sends the same ones.
"""

import pickle
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cloudpickle
from dask.task_spec import DataNode, GraphNode

_SHARED = -1
_BARRIER = "shuffle-barrier"  # of Dask's peer-to-peer shuffles and rechunks


class Run:
    """The keys of some blocks' arrays, and the tasks that no other block needs."""

    def __init__(self, blocks: Sequence[Sequence[Any]], tasks: dict[Any, Any]) -> None:
        self._parts = blocks, tasks

    def __len__(self) -> int:
        return len(self._parts[0])

    @cached_property
    def _parts(self) -> tuple[Sequence[Sequence[Any]], dict[Any, Any]]:
        return pickle.loads(self._pickled)  # type: ignore[no-any-return]

    @cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps(self._parts)  # type: ignore[no-any-return]

    def __getstate__(self) -> dict[str, Any]:
        """The client pickles the tasks once, and the scheduler never looks into them."""
        return {"_pickled": self._pickled, "needs": self.needs}

    @cached_property
    def needs(self) -> list[Any]:
        """The keys that it takes from the rest of the graph."""
        blocks, tasks = self._parts
        wanted = (*blocks, *(task.dependencies for task in tasks.values()))
        return list({key: None for keys in wanted for key in keys if key not in tasks})

    @cached_property
    def is_source(self) -> bool:
        """Whether it reads storage, and not what workers hold."""
        return any(task.data_producer or not task.dependencies for task in self._parts[1].values())

    def read(self, given: Sequence[Any]) -> Iterator[list[Any]]:
        """Yield each block's arrays, from the values of its `needs`. Only what is needed stays."""
        (blocks, tasks), values = self._parts, dict(zip(self.needs, given, strict=True))
        steps = list(_steps_for(blocks, tasks))
        last = {need: key for keys in steps for key in keys for need in tasks[key].dependencies}
        for block, keys in zip(blocks, steps, strict=True):
            for key in keys:
                values[key] = tasks[key](values)
                for need in tasks[key].dependencies.difference(*blocks):
                    if last[need] == key:
                        del values[need]
            yield [values[key] if key in last else values.pop(key) for key in block]


@dataclass(frozen=True)
class Runs:
    each: list[tuple[int, Run]]  # after the number of its first block
    shared: dict[Any, Any]  # the rest of the graph


def _is_work(node: Any) -> bool:
    """Whether it is a task or an alias, and not data, which a graph should hold once."""
    return isinstance(node, GraphNode) and not isinstance(node, DataNode)


def _steps_for(blocks: Sequence[Sequence[Any]], tasks: Mapping[Any, Any]) -> Iterator[list[Any]]:
    """Yield for each block the tasks that it is the first to need, each after those it needs."""
    seen = set()
    for block in blocks:
        found, waiting = [], [(key, False) for key in block]
        while waiting:
            key, is_ready = waiting.pop()
            if is_ready:
                found.append(key)
            elif key not in seen and _is_work(tasks.get(key)):
                seen.add(key)
                waiting += [(key, True), *((need, False) for need in tasks[key].dependencies)]
        yield found


def _unpacks_shuffle(task: Any) -> bool:
    """The scheduler sends such a task, which it knows by its key, to the worker with its shards."""
    return any(isinstance(key, str) and key.startswith(_BARRIER) for key in task.dependencies)


def cut_runs(
    tasks: Mapping[Any, Any],
    blocks: Sequence[Sequence[Any]],
    length: int,
    annotated: Iterable[Any] = (),
) -> Runs:
    """Cut the ``tasks`` that give the keys of the ``blocks`` into runs of about ``length`` blocks.

    A run goes on to the end of a stored chunk, unless that makes it twice as long. Tasks that
    the scheduler must see, such as the ``annotated`` ones, stay out of the runs.
    """
    # Dask's older form of task does not tell what it needs.
    known = {} if any(isinstance(task, tuple | list) for task in tasks.values()) else tasks
    steps, firsts, reaches = list(_steps_for(blocks, known)), [0], list(range(len(blocks)))
    needed_first = {key: number for number, keys in enumerate(steps) for key in keys}
    for number, keys in enumerate(steps):
        for need in (need for key in keys for need in tasks[key].dependencies):
            if number - (first := needed_first.get(need, number)) < 2 * length:
                reaches[first] = max(reaches[first], number)
    reach = 0
    for number in range(len(blocks)):
        if number - firsts[-1] >= (length if number > reach else 2 * length):
            firsts.append(number)
        reach = max(reach, reaches[number])
    ranges = list(map(range, firsts, [*firsts[1:], len(blocks)]))

    owners = {key: some.start for some in ranges for k in some for key in blocks[k]}
    pinned = [*annotated, *(key for key in needed_first if _unpacks_shuffle(tasks[key]))]
    owners |= dict.fromkeys(pinned, _SHARED)
    for key in reversed(needed_first):
        for need in tasks[key].dependencies:
            if owners.setdefault(need, owners[key]) != owners[key] or need == key:
                owners[need] = _SHARED
    runs, left = [], dict(tasks)
    for some in ranges:
        own = {key: left.pop(key) for k in some for key in steps[k] if owners[key] != _SHARED}
        runs.append((some.start, Run(blocks[some.start : some.stop], own)))
    return Runs(runs, left)
