"""Run graphs as named stages, on the active client or else on threads."""

import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import lru_cache
from importlib import import_module
from typing import Any
from weakref import WeakSet

import dask
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from dlsddr.engine.progress import Meter

_meter: ContextVar[Meter | None] = ContextVar("dlsddr_meter", default=None)
_is_brief: ContextVar[bool] = ContextVar("dlsddr_is_brief", default=False)
_prepared: WeakSet[Any] = WeakSet()


def compute(*collections: Any, stage: str) -> tuple[Any, ...]:
    """Compute Dask collections as part of the stage named ``stage``.

    Progress appears once a stage has lasted a moment. Set ``dlsddr.progress`` in Dask's
    configuration to False for none, or to True to see every stage.
    """
    with _watched(stage) as options:
        return dask.compute(*collections, **options)


def persist(*collections: Any, stage: str) -> tuple[Any, ...]:
    """Do as `compute`, but leave the blocks where they are made. A cluster is not waited for."""
    with _watched(stage) as options:
        is_plain = not any(map(annotated_layers, collections))
        return dask.persist(*collections, optimize_graph=is_plain, **options)


def annotated_layers(collection: Any) -> list[Any]:
    """Return those with `dask.annotate`'s resources, workers or the like, which fusion loses."""
    return [layer for layer in collection.dask.layers.values() if layer.annotations]


def run_tasks(tasks: Mapping[Any, Any], keys: list[Any], stage: str) -> tuple[Any, ...]:
    """Do as `compute` for some ``keys`` of a graph. No worker has to hold all their values."""
    with _watched(stage) as options:
        if (client := active_client()) is None:
            usual = dask.local.get_sync if _is_brief.get() else dask.threaded.get
            return tuple((get_scheduler() or usual)(tasks, keys, **options))
        futures, values = client.get(tasks, keys, sync=False), {}
        try:
            # A worker that sent all its values at once would first read back any that it spilled.
            for future in sys.modules["distributed"].as_completed(futures, loop=client.loop):
                values[future.key] = future.result()
                future.release()
        finally:
            for future in futures:
                future.release()
        return tuple(values[key] for key in keys)


@contextmanager
def brief_tasks(is_brief: bool) -> Iterator[None]:
    """Unless a scheduler is set, run graphs in this thread: more would only wait for each other."""
    token = _is_brief.set(is_brief)
    try:
        yield
    finally:
        _is_brief.reset(token)


@contextmanager
def waiting_tasks(do_wait: bool) -> Iterator[None]:
    """Unless their number is set, give tasks that wait for a network two threads to a core."""
    is_free = do_wait and dask.config.get("num_workers", None) is None and runs_in_process()
    with dask.config.set({"num_workers": 2 * CPU_COUNT} if is_free else {}):
        yield


def active_client() -> Any:
    """Return the active client, if any. There is none unless someone has imported its module."""
    client = getattr(get_scheduler(), "__self__", None)
    distributed = sys.modules.get("distributed")
    return client if distributed and isinstance(client, distributed.Client) else None


def runs_in_process() -> bool:
    return get_scheduler() in (None, dask.threaded.get, dask.local.get_sync)


@contextmanager
def _watched(name: str) -> Iterator[dict[str, Any]]:
    """Yield the options with which the active scheduler counts its tasks."""
    with stage(name) as meter:
        if (client := active_client()) is not None:
            if client not in _prepared:
                client.register_plugin(import_module("dlsddr.engine.heap").TrimHeap())
                _prepared.add(client)
            with (
                sys.modules["distributed"].span("dlsddr", name) as span_id,
                meter.polling(lambda: client.run_on_scheduler(_count_tasks, span_id)),
            ):
                yield {}
            return
        callbacks = [_counting_callbacks(meter), *Callback.active]
        with _one_blas_thread:
            yield {"callbacks": callbacks} if runs_in_process() else {}


@contextmanager
def stage(name: str) -> Iterator[Meter]:
    """Show the computes and the local work inside as one line. The outermost stage names it."""
    if (outer := _meter.get()) is not None:
        yield outer
        return
    meter, outcome = Meter(name), "stopped"
    token = _meter.set(meter)
    try:
        yield meter
        outcome = "done"
    finally:
        _meter.reset(token)
        meter.close(outcome)


@contextmanager
def unwatched() -> Iterator[None]:
    """Show no progress of the stages inside, which are only a part of a task."""
    token = _meter.set(Meter("task", is_shown=False))
    try:
        yield
    finally:
        _meter.reset(token)


def _counting_callbacks(meter: Meter) -> tuple[Any, ...]:
    def start(graph: Any, state: dict[str, Any]) -> None:
        meter.total += len(state["ready"]) + len(state["waiting"])

    def finish(*_: Any) -> None:
        meter.done += 1

    return None, start, None, finish, None


def _count_tasks(span_id: str, dask_scheduler: Any) -> tuple[int, int]:
    found = dask_scheduler.extensions["spans"].spans.get(span_id)
    states = found.states if found else {}
    done = sum(states.get(name, 0) for name in ("memory", "released", "forgotten"))
    return done, sum(states.values())


@lru_cache(maxsize=1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    # The scan takes many milliseconds, and only an import can bring a new library.
    return ThreadpoolController()


class _OneBlasThread:
    """Dask owns the cores. The limit is process-wide, so overlapping computes share it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limits = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limits.enter_context(_thread_pools(len(sys.modules)).limit(limits=1))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limits.close()


_one_blas_thread = _OneBlasThread()
