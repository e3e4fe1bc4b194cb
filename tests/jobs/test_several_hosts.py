"""A job on hosts that share only a network, whose workers come and go."""

import base64
import json
import signal
import sys

import dask
import object_store
import pytest
from hosts import Network
from processes import wait_until
from results import assert_same_store, blobs, files

from dlsddr import cluster

BLOCK_ROWS = 40
CLIENT = """
import base64, json, sys, time, s3fs, zarr
from results import blobs
from dlsddr.cli import main

fs = s3fs.S3FileSystem(use_listings_cache=False)
while True:
    try:
        fs.makedirs("bucket", exist_ok=True)
        zarr.create_array("s3://bucket/in.zarr", data=blobs(), chunks=(100, 2), overwrite=True)
        break
    except Exception:  # The server is starting.
        time.sleep(0.5)
assert main(["cluster", "s3://bucket/in.zarr", "s3://bucket/out", "--scheduler", sys.argv[1]]) == 0
found = fs.cat(fs.find("bucket/out"))
print(json.dumps({k.split("/", 2)[2]: base64.b64encode(v).decode() for k, v in found.items()}))
"""
# A worker says when it is about to write rows, and then waits for a signal.
STALL = """
import signal, threading
from dlsddr.io.stored.chunks import RowWriter

def dask_setup(worker):
    may_write, write = threading.Event(), RowWriter.write
    signal.signal(signal.SIGUSR1, lambda *_: may_write.set())

    def stalled(*arguments):
        print("about to write", flush=True)
        may_write.wait()
        write(*arguments)

    RowWriter.write = stalled
"""


@pytest.mark.slow
def test_a_worker_is_cut_off_and_another_joins(tmp_path):
    (own := tmp_path / "own").mkdir()
    with Network(own) as network:
        store, address = network.add("store"), f"tcp://{network.add('scheduler')}:8786"
        env = object_store.environment(8333, store) | {
            "PYTHONPATH": ":".join(sys.path),
            "DASK_DLSDDR__BLOCK_ROWS": str(BLOCK_ROWS),
            "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "11s",
            "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "8s",
        }

        def start_dask(host, *words):
            binds = f"--host={network.addresses[host]}", "--dashboard-address=127.0.0.1:0"
            return network.start(host, ["dask", *words, *binds, "--no-dashboard"], env)

        def start_worker(host):
            network.add(host)
            flags = "--nthreads=1", "--no-nanny", "--preload", STALL
            return start_dask(host, "worker", address, *flags)

        def stalled():
            return [host for host, worker in workers.items() if "about to write\n" in worker.output]

        server = object_store.server_command(tmp_path, 8333, store)
        network.start("store", [*server, "-volume.minFreeSpace=16MiB"], env)
        scheduler = start_dask("scheduler", "scheduler", "--port=8786")
        wait_until(lambda: "Scheduler at" in scheduler.output, scheduler)
        network.add("client")
        job = network.start("client", [sys.executable, "-c", CLIENT, address], env)
        wait_until(lambda: "no workers yet" in job.output, job)

        workers = {host: start_worker(host) for host in ("one", "two", "three")}
        wait_until(stalled, job, *workers.values())
        network.cut_off(lost := stalled()[0])
        workers["late"] = start_worker("late")
        wait_until(lambda: "late" in stalled(), job, workers["late"])
        for worker in workers.values():
            wait_until(lambda worker=worker: "Start worker at" in worker.output, job)
            worker.send_signal(signal.SIGUSR1)
        job.succeeds()
        assert f"Remove worker addr: tcp://{network.addresses[lost]}:" in scheduler.output
        (line,) = [line for line in job.output.splitlines() if line.startswith("{")]
    with dask.config.set({"dlsddr.block-rows": BLOCK_ROWS}):
        cluster(blobs(), tmp_path / "undisturbed")
    found = {key: base64.b64decode(data) for key, data in json.loads(line).items()}
    assert_same_store(found, files(tmp_path / "undisturbed"))
