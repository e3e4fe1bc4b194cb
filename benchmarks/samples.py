"""Many groups beside a loop of fast_hdbscan, and how well clusters are followed from day to day.

Run as ``python -m benchmarks.samples [DATA]``. DATA, if given, holds ``samples/modis_2022_04``.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from zarr.storage import MemoryStore

import dlsddr
from benchmarks.common import PeakMemory, best_time, quiet, report
from dlsddr.io.stored.result import store_behind
from tests import sequences

# The columns, the share of background, the blobs' shape, and the job's settings.
SEQUENCES = {
    "2 columns": (2, 0, "round", {}),
    "2 columns, 20% background": (2, 0.2, "round", {}),
    "the same, with --noise": (2, 0.2, "round", {"cluster_all": False}),
    "a bandwidth": (2, 0, "round", {"bandwidth": 0.8}),
    "3 columns": (3, 0, "round", {}),
    "6 columns": (6, 0, "round", {}),
    "heavy tails": (2, 0, "heavy", {}),
    "flat tops": (2, 0, "flat", {}),
    "long blobs": (2, 0, "long", {}),
}
BIG_HOLE = -106.75, 34.62


def one_group(rng: np.random.Generator, n_rows: int = 3000) -> np.ndarray:
    count = rng.integers(2, 7)
    return rng.uniform(0, 30, (count, 2))[rng.integers(count, size=n_rows)] + rng.normal(
        size=(n_rows, 2)
    )


def groups(options: argparse.Namespace, folder: Path) -> pd.DataFrame:
    from fast_hdbscan import HDBSCAN

    rows, rng = {}, np.random.default_rng(0)
    for count in options.groups:
        each = [one_group(rng) for _ in range(count)]
        frame = pd.DataFrame(np.vstack(each), columns=["x", "y"])
        frame["well"] = np.arange(count).repeat(len(each[0]))
        frame.sample(frac=1, random_state=0).to_parquet(source := folder / "wells.parquet")
        HDBSCAN().fit(each[0])
        peer = best_time(lambda: [HDBSCAN(min_cluster_size=25).fit(X) for X in each], 1)
        command = [
            sys.executable,
            "-m",
            "dlsddr",
            "cluster",
            source,
            out := folder / f"{count}.zarr",
        ]
        start = time.perf_counter()
        job = subprocess.Popen(
            [*command, "--by=well", "--workers=2", "--dashboard-address=0", "--quiet"]
        )
        with PeakMemory(job.pid) as memory:
            if job.wait():
                raise RuntimeError("The job failed.")
        row = {"seconds": (seconds := time.perf_counter() - start), "peer seconds": peer}
        row |= {"ratio": seconds / peer, "peak MiB": memory.peak / 2**20}
        rows[f"{count:,} groups"] = row | {"objects": sum(p.is_file() for p in out.rglob("*"))}
    return pd.DataFrame(rows).T


def events(options: argparse.Namespace, folder: Path) -> pd.DataFrame:
    rows, rng = {}, np.random.default_rng(options.seed)
    for name, (size, background, shape, settings) in SEQUENCES.items():
        *days, happened = sequences.two_days(options.events, size, rng, background, shape)
        first = dlsddr.cluster(days[0], MemoryStore(), **settings)
        second = dlsddr.cluster(days[1], MemoryStore(), previous=first, **settings)
        is_right = sequences.are_told_right(
            happened, first, second, lambda r: dlsddr.load(store_behind(r))
        )
        by_kind = pd.Series(is_right).groupby([event[0] for event in happened]).mean()
        rows[name] = {"all": is_right.mean(), **by_kind}
    return pd.DataFrame(rows).T


def fires(options: argparse.Namespace, folder: Path) -> pd.DataFrame:
    if not options.data:
        return pd.DataFrame()
    found = pd.read_parquet(options.data / "samples/modis_2022_04.parquet")
    found = found[found["longitude"].between(-125, -66) & found["latitude"].between(24, 50)]
    found, rows, earlier = found.sort_values("time", kind="stable"), {}, None
    settings = {"columns": ["longitude", "latitude"], "geometry": "sphere"}
    for day in found["time"].dt.floor("D").unique():
        known = found[found["time"] < day + pd.Timedelta(days=1)]
        result = dlsddr.cluster(
            known, MemoryStore(), previous=earlier, bandwidth=options.bandwidth, **settings
        )
        row = {"rows": len(known), "clusters": result.sizes["cluster"]}
        if earlier is not None:
            old = earlier.get("stable_id", earlier["label"]).values
            row["kept"] = np.mean((result["stable_id"].values[: len(old)] == old)[old >= 0])
            changes = result["cluster_change"].values
            row |= {name: np.sum(changes == name) for name in ("new", "split", "merged")}
            gaps = np.linalg.norm(result["mode"].values - BIG_HOLE, axis=1)
            row["Big Hole"] = changes[gaps.argmin()] if gaps.min() < 0.1 else ""
        rows[f"{day:%d %B}"], earlier = row, result
    return pd.DataFrame(rows).T


TABLES = {"groups": groups, "events": events, "fires": fires}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--groups", type=int, nargs="+", default=[200, 2000])
    parser.add_argument("--events", type=int, default=64)
    parser.add_argument("--bandwidth", type=float, default=0.05, help="of the fires, in degrees")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    quiet()
    with tempfile.TemporaryDirectory() as scratch:
        for table in arguments.only:
            report(f"samples-{table}", TABLES[table](arguments, Path(scratch)))
