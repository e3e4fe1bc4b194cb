"""The command from Zarr to Zarr: time and memory against rows, chunks and workers.

Run as ``python -m benchmarks.scale``. It needs about 6 GB of temporary disk space.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import zarr
from distributed import get_client

import dlsddr
from benchmarks.common import PeakMemory, best_time, quiet, report
from dlsddr import datasets
from dlsddr.cli.arguments import parse
from dlsddr.cli.scheduler import connected
from dlsddr.io.storage.stores import open_store
from dlsddr.io.stored.chunks import forget_finished
from dlsddr.io.stored.groups import read_header
from dlsddr.jobs.inputs import open_inputs
from dlsddr.jobs.single import map_step
from dlsddr.jobs.tally import merge_tallies

CHUNK_ROWS = 500_000


def write_points(job: str, n_rows: int, path: Path, chunk_rows: int = CHUNK_ROWS) -> Path:
    settings = {"n_features": 3, "random_state": 0, "chunks": max(chunk_rows, CHUNK_ROWS)}
    if job == "cluster":
        points = datasets.three_blobs(n_rows, **settings)[0]
    else:
        points = datasets.noisy_curve("circle", n_rows, **settings)
    array = zarr.create_array(
        path, shape=points.shape, chunks=(chunk_rows, 3), dtype="f8", overwrite=True
    )
    points.store(array, lock=False)
    return path


def run_command(job: str, source: Path, output: Path, memory: str = "1GiB") -> dict[str, float]:
    shutil.rmtree(output, ignore_errors=True)
    flags = ["--workers", "2", "--memory-limit", memory, "--dashboard-address", "0", "--quiet"]
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, "-m", "dlsddr", job, source, output, *flags])
    with PeakMemory(process.pid) as watcher:
        if process.wait():
            raise RuntimeError(f"The {job} job failed.")
    return {"seconds": time.perf_counter() - start, "peak MiB": watcher.peak / 2**20}


def by_rows(folder: Path, n_rows: int) -> pd.DataFrame:
    rows = {}
    for job in ("cluster", "ridge"):
        for count in (n_rows // 10, n_rows):
            source = write_points(job, count, folder / "points.zarr")
            rows[f"{job}, {count:,} rows"] = run_command(job, source, folder / "out.zarr")
        small, large = list(rows.values())[-2:]
        rows[f"{job}, ratio"] = {name: large[name] / small[name] for name in large}
    return pd.DataFrame(rows).T


def by_chunks(folder: Path, n_rows: int) -> pd.DataFrame:
    rows = {}
    for chunk_rows in (1000, CHUNK_ROWS, n_rows // 20):
        source = write_points("cluster", n_rows // 10, folder / "points.zarr", chunk_rows)
        rows[f"chunks of {chunk_rows:,} rows"] = run_command("cluster", source, folder / "out.zarr")
    return pd.DataFrame(rows).T


def finished_job(job: str, n_rows: int, folder: Path) -> tuple:
    """Run a job, and return its store, its input and the step that maps one block."""
    source = write_points(job, n_rows, folder / "points.zarr")
    shutil.rmtree(folder / "out.zarr", ignore_errors=True)
    getattr(dlsddr, job)(source, folder / "out.zarr")
    store = open_store(folder / "out.zarr", read_only=False)
    return store, open_inputs(source, None, {}), map_step(store, read_header(store))[0]


def keep_to_core(core: int) -> None:
    """Zarr decodes on threads of its own, so a lone worker borrows from the idle core (Linux)."""
    chosen = {sorted(os.sched_getaffinity(0))[core]}
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), chosen)


def by_workers(folder: Path, n_rows: int) -> pd.DataFrame:
    """The mapping stage alone: read, map and write."""
    rows = {}
    for job, count in (("cluster", n_rows * 3 // 5), ("ridge", n_rows // 10)):
        store, inputs, step = finished_job(job, count, folder)

        def map_again() -> None:
            forget_finished(store)
            inputs.rows(read_header(store)["block_rows"]).sweep("map", step, merge_tallies)

        times = {}
        for n_workers in (1, 2):
            flags = [job, "in", "out", "--workers", str(n_workers), "--dashboard-address", "0"]
            with connected(parse(flags)):
                times["free", n_workers] = best_time(map_again)
                for core, worker in enumerate(get_client().nthreads()):
                    get_client().run(keep_to_core, core, workers=[worker])
                times["a core each", n_workers] = best_time(map_again, 2)
        for kind in ("free", "a core each"):
            one, two = times[kind, 1], times[kind, 2]
            row = {"one worker s": one, "two workers s": two, "speed-up": one / two}
            rows[f"{job}, {count:,} rows, {kind}"] = row
    return pd.DataFrame(rows).T


TABLES = {"rows": by_rows, "chunks": by_chunks, "workers": by_workers}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**8)
    parser.add_argument("--only", nargs="+", choices=TABLES)
    options = parser.parse_args()
    quiet()
    with tempfile.TemporaryDirectory() as scratch:
        for table in options.only or TABLES:
            report(f"scale-{table}", TABLES[table](Path(scratch), options.rows))
