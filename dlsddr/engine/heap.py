"""Keep a worker's heap within its memory limit."""

import asyncio
import ctypes
from contextlib import suppress

from distributed import Worker, WorkerPlugin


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
