"""The limits on a model's size and on a worker's memory."""

import asyncio
import ctypes
from contextlib import suppress

import dask
from distributed import Worker, WorkerPlugin

from dlsddr.errors import InputError, warn


def model_bytes() -> int:
    limit = dask.config.get("dlsddr.model-bytes", "256MiB")
    try:
        return dask.utils.parse_bytes(limit)
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"dlsddr.model-bytes must be a size such as 512MiB, not {limit!r}."
        ) from None


class TrimHeap(WorkerPlugin):
    """Has a worker return its free pages to the system as it nears its limit. Only glibc can.

    Dask counts the holes in a heap as used, and would pause the worker for good.
    """

    name, idempotent = "dlsddr-trim-heap", True

    async def setup(self, worker: Worker) -> None:
        self._task = asyncio.create_task(self._watch(worker))

    def teardown(self, worker: Worker) -> None:
        self._task.cancel()

    @staticmethod
    async def _watch(worker: Worker) -> None:
        while limit := worker.memory_manager.memory_limit:
            await asyncio.sleep(0.5)
            if worker.monitor.get_process_memory() > 0.6 * limit:  # where Dask starts to spill
                with suppress(OSError, AttributeError, TypeError):
                    ctypes.CDLL(None).malloc_trim(0)


def warn_of_limit(size: str) -> None:
    warn(
        f"The model stopped at {size}, though the rows hold more detail: raise "
        "dlsddr.model-bytes in Dask's configuration (up to 900MiB), or fit each region by itself."
    )
