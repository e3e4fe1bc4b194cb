"""How a job would use a large cluster: its real graphs, replayed with measured task times.

Run as ``python -m benchmarks.cluster``. The table ``check`` sets the simulation beside real runs.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import dask.array as da
import pandas as pd
import zarr
from distributed import get_client

import dlsddr
from benchmarks.common import best_time, quiet, report
from benchmarks.detail import CHUNK_ROWS, write_blobs, write_clumpy
from benchmarks.schedule import Machines, stage_seconds, work_seconds
from benchmarks.traces import Trace, enlarge
from dlsddr import datasets
from dlsddr.cli.arguments import parse
from dlsddr.cli.scheduler import connected
from dlsddr.engine.graph import Graph
from dlsddr.engine.passes import add_up

# The job, the columns of simple rows, and the rows of the run that is measured.
CASES = {
    "clusters, 3 columns": ("cluster", 3, 36 * 10**6),
    "clusters, 10 columns": ("cluster", 10, 8 * 10**6),
    "ridges, 3 columns": ("ridge", 3, 8 * 10**6),
    "clusters, clumpy web": ("cluster", None, 10**7),
    "ridges, clumpy web": ("ridge", None, 10**7),
}
# The web that is replayed has so many times the area of the one that is measured.
WEB_GROWTH = 10


def workers(count: int):
    return connected(parse(["cluster", "in", "out", f"--workers={count}", "--dashboard-address=0"]))


def scheduler_seconds() -> float:
    """Return what a task costs a real scheduler, which lives in this process."""
    with workers(2):
        graph = Graph()
        total = graph.reduce("add", add_up, [graph.call("one", abs, k) for k in range(4000)])
        get_client().wait_for_workers(2)
        start = time.process_time()
        graph.run([total], "add")
        return (time.process_time() - start) / len(graph.tasks)


def write_simple(job: str, size: int, n_rows: int, path: Path) -> Path:
    settings = {"n_features": size, "random_state": 0, "chunks": CHUNK_ROWS // (1 + size // 10)}
    if job == "cluster":
        points = datasets.three_blobs(n_rows, **settings)[0]
    else:
        points = datasets.noisy_curve("circle", n_rows, **settings)
    like = {"shape": points.shape, "chunks": points.chunksize, "dtype": "f8", "overwrite": True}
    points.store(zarr.create_array(path, **like), lock=False)
    return path


def check(options: argparse.Namespace, folder: Path, task_seconds: float) -> pd.DataFrame:
    """A whole job on 10,000 blobs, and its fit alone, on workers that are warm."""
    source, output, rows = folder / "points.zarr", folder / "out.zarr", {}
    write_blobs(10**7, source)
    X = da.from_zarr(source)

    def job(points: object = source) -> None:
        shutil.rmtree(output, ignore_errors=True)
        dlsddr.cluster(points, output)

    job(X[:300_000])
    stages = Trace().run("cluster", source, output).stages
    for count in (1, 2):
        with workers(count):
            job(X[: 2 * CHUNK_ROWS].rechunk(CHUNK_ROWS // 4))
            rows[f"{count} worker(s)"] = {
                "job s": best_time(job, 2),
                "simulated s": sum(stage_seconds(s, Machines(count, task_seconds)) for s in stages),
                "fit s": best_time(lambda: dlsddr.LSLDGC(random_state=0).fit(X), 2),
            }
    table = pd.DataFrame(rows).T
    table.loc["ratio"] = table.iloc[0] / table.iloc[1]
    return table


def large(options: argparse.Namespace, folder: Path, task_seconds: float) -> pd.DataFrame:
    rows, machines = {}, Machines(options.workers, task_seconds)
    for name in options.cases or CASES:
        job, size, n_rows = CASES[name]
        source, growth = folder / "points.zarr", 1 if size else WEB_GROWTH
        if size:
            write_simple(job, size, n_rows, source)
        else:
            write_clumpy(n_rows, source)
        getattr(dlsddr, job)(da.from_zarr(source)[:200_000], folder / "warm.zarr", overwrite=True)
        known = Trace().run(job, source, folder / "out.zarr")
        shutil.rmtree(folder / "warm.zarr")
        stages = enlarge(known, job, source, options.rows, folder, growth).stages
        parts = pd.DataFrame(
            [
                (len(s.nodes), s.serial_seconds, stage_seconds(s, machines), work_seconds(s))
                for s in stages
            ],
            [stage.name for stage in stages],
            ["tasks", "serial s", "seconds", "work s"],
        )
        report(f"cluster-{name}", parts)
        rows[name] = row = parts.sum()
        row["busy"] = row["work s"] / row["seconds"] / options.workers
    return pd.DataFrame(rows).T


TABLES = {"check": check, "large": large}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**10)
    parser.add_argument("--workers", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=TABLES)
    parser.add_argument("--cases", nargs="+", choices=CASES)
    arguments = parser.parse_args()
    quiet()
    print(f"A task costs the scheduler {1000 * (each := scheduler_seconds()):.2f} ms.")
    with tempfile.TemporaryDirectory() as scratch:
        for table in arguments.only or TABLES:
            report(f"cluster-{table}", TABLES[table](arguments, Path(scratch), each))
