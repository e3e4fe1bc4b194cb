"""The task graphs of real jobs, with the time and the size of each task."""

import pickle
import shutil
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cloudpickle
import dask
import numpy as np
import zarr
from dask.local import get_sync
from dask.order import order
from dask.task_spec import DataNode
from dask.utils import key_split

import dlsddr
from benchmarks.schedule import Node, Stage
from dlsddr.core.spline.bins import BIN_BITS
from dlsddr.core.spline.patches import Patch
from dlsddr.engine import graph, spline

# Up to so many rows, a fit's search for hidden structure grows with them.
SEARCHED_ROWS = 2**29
# The stages that handle a whole model.
_AFTER_STRUCTURE = "bin", "blur", "curves", "modes", "count", "map"
BIN_BYTES = 10  # a bin's key and its two packed counts


def size_of(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    head = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(head) + sum(buffer.raw().nbytes for buffer in buffers)


def name_of(key: Any) -> str:
    return key_split(key).removeprefix("dlsddr-")


class Trace:
    """Runs a job in this thread, and keeps its stages and their results."""

    def __init__(self) -> None:
        self.stages: list[Stage] = []
        self.results: list[tuple[Any, ...]] = []
        self._since = 0.0

    def run(self, job: str, source: Path, output: Path) -> "Trace":
        shutil.rmtree(output, ignore_errors=True)
        self._since = time.perf_counter()
        with patch.object(graph, "run_tasks", self._stage), dask.config.set(scheduler=get_sync):
            getattr(dlsddr, job)(source, output)
        self.stages.append(Stage("finish", {}, time.perf_counter() - self._since, 0))
        return self

    def _stage(self, tasks: dict[Any, Any], keys: list[Any], name: str) -> tuple[Any, ...]:
        ranks = order(pickle.loads(sent := cloudpickle.dumps(tasks)))
        serial = time.perf_counter() - self._since
        costs, results = self._costs(tasks, keys, name)
        nodes = {
            key: Node(name_of(key), tuple(task.dependencies), *costs[key], ranks[key])
            for key, task in tasks.items()
        }
        self.stages.append(Stage(name, nodes, serial, len(sent) + sum(costs[k][1] for k in keys)))
        self.results.append(results)
        self._since = time.perf_counter()
        return results

    def _costs(self, tasks: dict[Any, Any], keys: list[Any], name: str) -> tuple[dict, tuple]:
        return timed(tasks, keys)


def timed(tasks: dict[Any, Any], keys: list[Any]) -> tuple[dict, tuple]:
    """Run what the ``keys`` need; return the seconds and bytes of each task, and their values."""
    costs = {k: (0.0, size_of(t.value)) for k, t in tasks.items() if isinstance(t, DataNode)}
    started = [0.0]

    def start(*_: Any) -> None:
        started[0] = time.perf_counter()

    def finish(key: Any, result: Any, *_: Any) -> None:
        costs[key] = time.perf_counter() - started[0], size_of(result)

    return costs, tuple(get_sync(tasks, keys, callbacks=[(None, None, start, finish, None)]))


def moved(patch: Patch, bricks: int, heavier: float) -> Patch:
    corners, weights = patch.region.corners + bricks, heavier * patch.region.weights
    return patch._replace(region=patch.region._replace(corners=corners, weights=weights))


def most_bytes(patch: Patch, most_bins: int) -> int:
    """Return the most that a patch's own bins can take, once they are coarsened."""
    corners = patch.region.corners[patch.region.is_own]
    return BIN_BYTES * max(most_bins, len(corners) << corners.shape[1] * BIN_BITS)


def grown(stage: Stage, growth: int, has_grown_client: bool = False) -> Stage:
    """Return a stage for ``growth`` times the structure.

    A task that is alone in its kind takes so much longer, and one of many gets so many copies.
    Tasks on the rows stay as they are.
    """
    counts, nodes = Counter(node.name for node in stage.nodes.values()), {}
    has_rows = any(name.endswith("-step") for name in counts)
    for key, node in stage.nodes.items():
        if node.name.endswith("-step") if has_rows else counts[node.name] <= 2:
            nodes[key] = node._replace(seconds=growth * node.seconds, nbytes=growth * node.nbytes)
        else:
            nodes[key] = node
            nodes |= {(f"{key}", k): node for k in range(0 if has_rows else growth - 1)}
    serial = stage.serial_seconds * (1 if has_grown_client else growth)
    return Stage(stage.name, nodes, serial, growth * stage.client_bytes)


class _Done(Exception):
    pass


class Enlarged(Trace):
    """Builds a job's real graphs for far more rows, and answers them as a ``known`` job did.

    Two of each sweep's first tasks are run. A merge costs by the byte what it did in the known
    job, and other tasks cost their mean there. A later sweep has ``more`` times its patches.
    The structure, and with it the model, is ``growth`` times as large.
    """

    def __init__(self, known: Trace, more: int, rows_ratio: float, growth: int) -> None:
        super().__init__()
        self._growth = growth
        self._known, self._more, self._at, self._follows_patches = known, more, -1, False
        self._patch_bytes, self._rows_ratio = 0.0, rows_ratio

    def run(self, job: str, source: Path, output: Path) -> "Trace":
        sweep: Callable[..., Any] = spline._sweep

        def with_more_patches(*arguments: Any) -> Any:
            plan, *rest, patches = arguments
            self._patch_bytes = np.mean([most_bytes(patch, plan.most_bins) for patch in patches])
            copies = range(self._more if patches[0].level else 1)
            heavier = self._rows_ratio / len(copies)
            return sweep(plan, *rest, [moved(p, k << 30, heavier) for k in copies for p in patches])

        with suppress(_Done), patch.object(spline, "_sweep", with_more_patches):
            super().run(job, source, output)
        self.stages += [grown(stage, self._growth) for stage in self._known.stages[self._at + 1 :]]
        return self

    def _stage(self, tasks: dict[Any, Any], keys: list[Any], name: str) -> tuple[Any, ...]:
        self._at = [stage.name for stage in self._known.stages].index(name, self._at + 1)
        known, results = self._known.stages[self._at], super()._stage(tasks, keys, name)
        stage, has_patches = self.stages[-1], len(keys) > len(results)
        if has_patches or self._follows_patches:  # the client handles each patch before and after
            extra = (self._more - 1) * known.serial_seconds
            stage = stage._replace(serial_seconds=stage.serial_seconds + extra)
        if has_patches:
            stage = stage._replace(client_bytes=self._more * known.client_bytes)
        elif name in _AFTER_STRUCTURE:
            stage = grown(stage, self._growth, self._follows_patches)
        self.stages[-1], self._follows_patches = stage, has_patches
        if name == "map":
            raise _Done
        self._since = time.perf_counter()
        return results

    def _costs(self, tasks: dict[Any, Any], keys: list[Any], name: str) -> tuple[dict, tuple]:
        known, results = self._known.stages[self._at].nodes, self._known.results[self._at]
        step = next((name_of(k)[:-5] for k in tasks if name_of(k).endswith("-step")), None)
        if step is None:
            return timed(tasks, keys)[0], results
        firsts = [key for key in tasks if name_of(key) == step]
        costs = timed(tasks, firsts[:1])[0]  # it may compile, or index the model
        costs |= dict.fromkeys(firsts, timed(tasks, firsts[1:2])[0][firsts[1]])
        merges = [node for node in known.values() if node.name.startswith("merge-")]
        merged = sum(known[need].nbytes for node in merges for need in node.needs)
        rate = sum(node.seconds for node in merges) / merged
        most, items = max(node.nbytes for node in merges), dict.fromkeys(firsts, len(keys))
        is_spline = name == "solve"
        for key, task in tasks.items():
            needs = list(task.dependencies)
            if name_of(key).startswith("merge-"):
                given, items[key] = sum(costs[need][1] for need in needs), items[needs[0]]
                costs[key] = (
                    rate * given,
                    min(
                        given, self._patch_bytes * items[key] if is_spline else self._growth * most
                    ),
                )
            elif name_of(key) == "shard":
                items[key] = len(range(items[needs[0]])[task.args[1]])
                costs[key] = 0.0, costs[needs[0]][1] * items[key] / items[needs[0]]
            elif key not in costs:
                alike = [node[2:4] for node in known.values() if node.name == name_of(key)]
                costs[key] = tuple(np.mean(alike, axis=0))
        return costs, results


def enlarge(
    known: Trace, job: str, source: Path, n_rows: int, folder: Path, growth: int = 1
) -> Trace:
    """Trace the ``job`` on ``n_rows``, of which only the first, from ``source``, exist."""
    small, path = zarr.open_array(source), folder / "huge.zarr"
    shutil.rmtree(path, ignore_errors=True)
    shutil.copytree(source, path)
    zarr.open_array(path, mode="r+").resize((n_rows, small.shape[1]))
    more = growth if growth > 1 else round(min(n_rows, SEARCHED_ROWS) / small.shape[0])
    return Enlarged(known, more, n_rows / small.shape[0], growth).run(
        job, path, folder / "huge-out.zarr"
    )
