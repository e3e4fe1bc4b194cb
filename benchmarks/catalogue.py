"""Widths, strikes and dips against the truth, and the cost of `describe` beside its job.

Run as ``python -m benchmarks.catalogue [DATA]``. DATA, if given, holds ``solids/faults_*``.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from zarr.storage import MemoryStore

import dlsddr
from benchmarks.common import OUTPUT, measure, quiet, report
from benchmarks.detail import write_blobs
from tests import profiles

# The rows on each curve, and the share of background.
SETTINGS = (3000, 0.3), (20_000, 0.3), (20_000, 0.7)


def widths(options: argparse.Namespace, folder: Path) -> pd.DataFrame:
    rows, rng = {}, np.random.default_rng(options.seed)
    shape = len(SETTINGS), len(profiles.CURVES)
    figure, axes = plt.subplots(*shape, figsize=(20, 9), layout="constrained")
    for (n_rows, background), panels in zip(SETTINGS, axes, strict=True):
        for kind, ax in zip(profiles.CURVES, panels, strict=True):
            X, truth = profiles.widening_curve(kind, n_rows, rng, background)
            curves = dlsddr.LSDRF(random_state=0).fit(X).filaments(X)
            found, true = curves["width"].values, truth(curves["vertices"].values)
            errors, name = found / true - 1, f"{kind}, {n_rows:,} rows, {background:.0%}"
            errors = errors[np.isfinite(true)]  # A false curve has no true width.
            rows[name] = {"bias": np.median(errors), "median error": np.median(np.abs(errors))}
            rows[name]["within 10%"] = np.mean(np.abs(errors) < 0.1)
            ax.plot(true, "k", found, "r.")
            ax.set(title=name, ylim=(0, 0.14))
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "widths.png", dpi=70)
    return pd.DataFrame(rows).T


def planes(options: argparse.Namespace, folder: Path) -> pd.DataFrame:
    rows, rng, cases = {}, np.random.default_rng(options.seed), {}
    for n_rows in (500, 500, 500, 5000, 5000, 5000):
        strike, dip = rng.uniform([0, 10], [360, 85])
        name = f"{n_rows:,} rows at {strike:.1f} and {dip:.1f}, 0.02 thick"
        cases[name] = profiles.plane(strike, dip, n_rows, rng)
    for path in sorted(options.data.glob("solids/faults_*")) if options.data else ():
        cases[path.stem] = pd.read_csv(path)
    for name, X in cases.items():
        table = dlsddr.describe(dlsddr.ridge(X, MemoryStore(), ridge_dim=2), X)
        first = table.reindex([0]).iloc[0]
        rows[name] = {"sheets": len(table), **first[["strike", "dip", "thickness"]]}
    return pd.DataFrame(rows).T


def timed(is_job: bool, source: Path, output: Path, pipe: Any) -> None:
    quiet()
    small = np.random.default_rng(0).normal(size=(110_000, 2))
    dlsddr.describe(dlsddr.cluster(small, MemoryStore()), small)
    pipe.send({})
    start = time.perf_counter()
    dlsddr.cluster(source, output, overwrite=True) if is_job else dlsddr.describe(output, source)
    pipe.send({"seconds": time.perf_counter() - start})


def cost(options: argparse.Namespace, folder: Path) -> pd.DataFrame:
    rows, paths = {}, (folder / "points.zarr", folder / "out.zarr")
    for n_rows in options.rows:
        write_blobs(n_rows, paths[0], n_rows // 10_000)
        job, own = (measure(timed, (is_job, *paths), 1000) for is_job in (True, False))
        row = {f"job {key}": value for key, value in job.items()} | own
        rows[f"{n_rows:,} rows"] = row | {"ratio": own["seconds"] / job["seconds"]}
    return pd.DataFrame(rows).T


TABLES = {"widths": widths, "planes": planes, "cost": cost}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=TABLES)
    parser.add_argument("--rows", type=int, nargs="+", default=[10**7, 4 * 10**7, 16 * 10**7])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    quiet()
    with tempfile.TemporaryDirectory() as scratch:
        for table in arguments.only:
            report(f"catalogue-{table}", TABLES[table](arguments, Path(scratch)))
