import platform
import time

import dask
import psutil
import pytest
from distributed import Client, get_worker

from dlsddr.engine.limits import model_bytes
from dlsddr.engine.run import compute
from dlsddr.errors import DlsddrWarning

LIMIT = 2**30


def leave_holes():
    """Fill the heap to 70% of the limit, and keep one piece in fifty, so that it cannot shrink."""
    count = int(0.7 * LIMIT - psutil.Process().memory_info().rss) // 2**15
    get_worker().pieces = [b"x" * 2**15 + bytes([k % 256]) for k in range(count)][::-50]


@pytest.mark.long
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc can trim a heap")
def test_a_worker_near_its_limit_gives_back_the_holes_in_its_heap():
    options = {"n_workers": 1, "memory_limit": LIMIT, "dashboard_address": "127.0.0.1:0"}
    with Client(**options) as client:
        (process,) = map(psutil.Process, client.run(lambda: psutil.Process().pid).values())
        compute(dask.delayed(leave_holes)(), stage="test")
        deadline = time.monotonic() + 60
        while process.memory_info().rss > LIMIT / 2 and time.monotonic() < deadline:
            time.sleep(0.1)
        assert process.memory_info().rss < LIMIT / 2


def test_a_model_size_past_the_most_is_cut_with_a_warning():
    with dask.config.set({"dlsddr.model-bytes": "4GiB"}), pytest.warns(DlsddrWarning, match="3GiB"):
        assert model_bytes() == 3 * 2**30
