"""The command from S3 to S3, beside the same from a local disk: its requests, and its time.

Run as ``python -m benchmarks.cloud``, with the `test` extra. The server is SeaweedFS on loopback,
behind a proxy that counts the requests and delays each.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import pytest
import s3fs
import zarr

from benchmarks.common import quiet, report
from dlsddr import datasets

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import object_store
from processes import free_ports

CASES = {
    "clusters, Zarr": ("cluster", "in.zarr", []),
    "clusters, Parquet": ("cluster", "in.parquet", []),
    "clusters, Zarr, two workers": ("cluster", "in.zarr", ["--workers=2", "--dashboard-address=0"]),
    "curves, Zarr": ("ridge", "in.zarr", []),
}


def write_inputs(folder: Path, n_rows: int) -> dict[str, int]:
    """Put each on the disk and in the bucket, and return the bytes of its rows."""
    X = datasets.three_blobs(n_rows, n_features=3, random_state=0)[0]
    zarr.create_array(folder / "in.zarr", data=X, chunks=(250_000, 3))
    pd.DataFrame(X, columns=[*"xyz"]).to_parquet(folder / "in.parquet")
    (fs := s3fs.S3FileSystem()).mkdir("bucket")
    for name in "in.zarr", "in.parquet":
        fs.put(str(folder / name), f"bucket/{name}", recursive=True)
    return {"in.zarr": fs.du("bucket/in.zarr/c"), "in.parquet": fs.size("bucket/in.parquet")}


def seconds(*arguments: str) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "dlsddr", *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def compare(folder: Path, proxy, sizes: dict[str, int], case: str, repeats: int) -> dict:
    (job, name, flags), local, remote = CASES[case], [], []
    for turn in range(repeats):
        output = f"{list(CASES).index(case)}-{turn}.zarr"
        local.append(seconds(job, f"{folder}/{name}", f"{folder}/{output}", *flags))
        proxy.reset()
        remote.append(seconds(job, f"s3://bucket/{name}", f"s3://bucket/{output}", *flags))
    read, others = proxy.traffic(r"/in\.(zarr/c/|parquet)")
    times = {"local s": statistics.median(local), "S3 s": statistics.median(remote)}
    ratio = times["S3 s"] / times["local s"]
    return {"times read": read / sizes[name], "other requests": others, **times, "ratio": ratio}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=3_000_000)
    parser.add_argument("--delay", type=float, default=0.03, help="seconds for each request")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=CASES, default=CASES)
    options = parser.parse_args()
    quiet()
    (port,) = free_ports(1)
    with (
        tempfile.TemporaryDirectory() as scratch,
        pytest.MonkeyPatch.context() as patch,
        object_store.Proxy(port) as proxy,
    ):
        object_store.isolate(patch, proxy.server_port)
        command = object_store.server_command(folder := Path(scratch), port)
        with object_store.seaweed(command, {}, port, folder):
            sizes, proxy.delay = write_inputs(folder, options.rows), options.delay
            rows = {c: compare(folder, proxy, sizes, c, options.repeats) for c in options.only}
        proxy.shutdown()
    report("cloud", pd.DataFrame(rows).T)
