"""Compute lazy input once, and hold its blocks for all later passes.

A cluster holds them as any persisted array: in its workers' memory, from which they spill to their
disks. Without one, they go to a temporary file.
"""

import logging
import pickle
import shutil
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.sizeof import sizeof
from dask.system import CPU_COUNT

from dlsddr.engine.run import active_client, persist, runs_in_process
from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.temporary import TemporaryFile
from dlsddr.io.table.blocks import each_block
from dlsddr.io.table.order import is_unordered

#: A key of an xarray object's encoding: its rows are held, or are as cheap to read as if they were.
AT_HAND = "dlsddr_at_hand"
# Without a cluster, so much stays in memory.
_MEMORY_BYTES = 2**26
# Of a worker's memory and of a host's free disk. The rest is for the fit, which spills too.
_MEMORY_SHARE, _DISK_SHARE = 0.25, 0.5

logger = logging.getLogger("dlsddr")


def hold(*arrays: Any) -> Sequence[Any]:
    """Return the Dask ``arrays`` from one computation of them all, if there is room for it.

    Anything else comes back as it is. A block may be any object, such as a frame's partition.
    """
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    is_needed = any(map(is_unordered, lazy))
    if not lazy or not (is_needed or _is_wanted()):
        return arrays
    if (client := active_client()) is not None:
        held = _on_workers(client, lazy, is_needed)
    elif runs_in_process():
        held = _in_process(lazy)
    else:
        held = persist(*lazy, stage="read") if is_needed else lazy
    if held is None and is_needed:
        raise StoreError(
            "There is no room to hold the shuffled rows, whose order changes each time: set "
            "Dask's temporary-directory to a larger disk, or write them to Parquet first."
        )
    if held is None:
        logger.info("There is no room to hold the input, so each pass reads it.")
        return arrays
    replacements = iter(held)
    return [next(replacements) if isinstance(a, da.Array) else a for a in arrays]


def _is_wanted() -> bool:
    if not isinstance(wanted := dask.config.get("dlsddr.hold-input", True), bool):
        raise InputError(f"dlsddr.hold-input must be True or False, not {wanted!r}.")
    return wanted


def _known_bytes(arrays: Sequence[da.Array]) -> float:
    """It is NaN for blocks of unknown length, or of objects."""
    return sum(np.nan if array.dtype == object else array.nbytes for array in arrays)


def _on_workers(client: Any, arrays: Sequence[da.Array], is_needed: bool) -> Sequence[Any] | None:
    held = persist(*arrays, stage="read")
    if is_needed:
        return held
    # Only once a block is done is there surely a worker, and a size to go by.
    futures = client.futures_of(held)
    first = next(sys.modules["distributed"].as_completed(futures, loop=client.loop))
    if np.isnan(size := _known_bytes(arrays)):
        sizes = client.nbytes([first.key], summary=False) if first.status == "finished" else {}
        size = len(futures) * max(sizes.values(), default=0)
    memory, disk = client.submit(_worker_room, pure=False, priority=1).result()
    workers = client.nthreads()
    hosts = {address.rpartition(":")[0] for address in workers}
    return held if size <= memory * len(workers) + disk * len(hosts) else None


def _worker_room() -> tuple[float, float]:
    """Return the bytes that this worker can hold in memory, and its host on disk."""
    from distributed import get_worker, system

    worker = get_worker()
    limit = worker.memory_manager.memory_limit
    memory = limit or system.MEMORY_LIMIT * min(worker.state.nthreads / CPU_COUNT, 1)
    spills = hasattr(worker.data, "slow") and worker.memory_manager.max_spill is False
    free = shutil.disk_usage(worker.local_directory).free if spills else 0
    return _MEMORY_SHARE * memory, _DISK_SHARE * free


class _NoRoom(Exception):
    pass


@dataclass(frozen=True)
class _OnDisk:
    file: TemporaryFile
    offset: int


class _Holder:
    def __init__(self) -> None:
        self._file, self._memory, self._lock = TemporaryFile(), _MEMORY_BYTES, threading.Lock()

    @property
    def room(self) -> int:
        return self._memory + self._file.room

    def put(self, block: Any) -> Any:
        with self._lock:
            if (size := sizeof(block)) <= self._memory:
                self._memory -= size
                return _InMemory(block)
        if (offset := self._file.append(pickle.dumps(block, protocol=5))) is None:
            raise _NoRoom
        return _OnDisk(self._file, offset)


@dataclass(frozen=True)
class _InMemory:
    block: Any


def _get(place: _OnDisk | _InMemory) -> Any:
    if isinstance(place, _InMemory):
        return place.block
    with open(place.file.path, "rb") as stream:
        stream.seek(place.offset)
        return pickle.load(stream)


def _in_process(arrays: Sequence[da.Array]) -> Sequence[Any] | None:
    if _known_bytes(arrays) > (holder := _Holder()).room:
        return None
    with suppress(_NoRoom):
        places = persist(*(each_block(holder.put, a, "hold") for a in arrays), stage="read")
        return [each_block(_get, array, "read") for array in places]
    return None
