"""Accuracy, time and memory as the rows and the structure grow, beside fast_hdbscan.

Run as ``python -m benchmarks.detail [DATA]``. DATA, if given, holds ``shapes-hard/sipu_birch1``.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import zarr
from matplotlib.collections import LineCollection
from sklearn.metrics import adjusted_rand_score

from benchmarks.common import OUTPUT, best_time, measure, quiet, report
from benchmarks.scale import run_command
from dlsddr import LSDRF, LSLDGC, open_result, plot
from dlsddr.core.sample.sampling import Block
from dlsddr.estimators.fitted import Fitted
from dlsddr.jobs.kept_rows import Keeper, merge_kept
from tests import clouds, measures

CHUNK_ROWS, SCORED_ROWS = 10**6, 5 * 10**6
# Of a clumpy web: the rows in a cell, and in cells the side of the corner that is scored.
CELL_ROWS, SCORED_SIDE = 5000, 30
BLOBS: dict[str, Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]] = {
    "300 blobs, 90k x 2": lambda rng: clouds.many_blobs(300, 300, 2, rng),
    "3000 blobs, 900k x 2": lambda rng: clouds.many_blobs(3000, 300, 2, rng),
    "3000 blobs and 30% background, 1.3M x 3": lambda rng: clouds.many_blobs(
        3000, 300, 3, rng, 0.3
    ),
    "1000 blobs, 300k x 6": lambda rng: clouds.many_blobs(1000, 300, 6, rng),
    "1000 blobs, 300k x 20": lambda rng: clouds.many_blobs(1000, 300, 20, rng),
    "2 x 1000 blobs, scales 1000-fold apart": lambda rng: clouds.two_scales(1000, 300, rng),
    "200 rows beside a Gaussian, 20M x 2": lambda rng: clouds.speck(2 * 10**7, 2, rng),
    "one Gaussian, 20M x 2": lambda rng: clouds.one_gaussian(2 * 10**7, rng),
}
# Cells, rows, columns and bend.
WEBS = [
    *((100, 40_000, 2, 0), (100, 200_000, 2, 0), (100, 200_000, 2, 0.1)),
    *((1000, 2 * 10**6, 2, 0), (20, 200_000, 3, 0)),
]


def cluster_once(case: str | Path, method: str, pipe: Any) -> None:
    quiet()
    if isinstance(case, Path):
        table = pd.read_csv(case)
        truth, X = table.pop("label").to_numpy(), table.to_numpy(float)
    else:
        X, truth = BLOBS[case](np.random.default_rng(0))
    if method == "dlsddr":
        model = LSLDGC(random_state=0)
        model.fit(clouds.blobs(110_000, np.random.default_rng(0), X.shape[1])[0])
    else:
        from fast_hdbscan import HDBSCAN

        model = HDBSCAN(min_cluster_size=25)
        model.fit(X[:2000].copy())
    pipe.send({})
    start = time.perf_counter()
    labels = model.fit_predict(np.ascontiguousarray(X))
    row = {"seconds": time.perf_counter() - start, "found": labels.max() + 1}
    pipe.send(row | {"ARI": adjusted_rand_score(truth[truth >= 0], labels[truth >= 0])})


def blobs(options: argparse.Namespace, folder: Path) -> pd.DataFrame:
    cases: dict[str, str | Path] = {name: name for name in BLOBS}
    if options.data:
        cases["birch1, 100k x 2"] = next((options.data / "shapes-hard").glob("sipu_birch1.csv*"))
    rows = {}
    for name, case in cases.items():
        ours = measure(cluster_once, (case, "dlsddr"), 10 * options.limit)
        theirs = measure(cluster_once, (case, "peer"), options.limit)
        rows[name] = ours | {f"peer {key}": value for key, value in theirs.items()}
    return pd.DataFrame(rows).T


def webs(options: argparse.Namespace, folder: Path) -> pd.DataFrame:
    rows, (figure, axes) = {}, plt.subplots(2, 2, figsize=(14, 14), layout="constrained")
    for number, (cells, n_rows, size, bend) in enumerate(WEBS):
        X, truth = clouds.web(cells, n_rows, size, np.random.default_rng(0), bend)
        model, name = (
            LSDRF(random_state=0),
            f"{cells} cells, {n_rows:,} x {size}" + ", bent" * (bend > 0),
        )
        seconds = best_time(lambda: model.fit(X), 1 if number else 2)
        curves = Fitted(model).summary
        scores = measures.strict_score(clouds.curve_segments(curves), measures.chained(truth), 0.03)
        rows[name] = dict(zip(("precision", "recall", "F1"), scores, strict=True))
        rows[name]["fit s"] = seconds
        if size == 2:
            axes.flat[number].plot(*X[:: n_rows // 40_000].T, ",", color="0.6")
            axes.flat[number].add_collection(
                LineCollection(clouds.curve_segments(curves), color="r", lw=0.6)
            )
            axes.flat[number].set(title=name, aspect=1)
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / "webs.png", dpi=90)
    return pd.DataFrame(rows).T


def write_blobs(n_rows: int, path: Path, each: int = 1000) -> np.ndarray:
    """Write blobs of ``each`` rows on average, shuffled; return the first rows' labels."""
    rng, truth = np.random.default_rng(0), []
    field = clouds.scattered_blobs(n_rows // each, 2, rng)
    array = zarr.create_array(
        path, shape=(n_rows, 2), chunks=(CHUNK_ROWS, 2), dtype="f8", overwrite=True
    )
    for start in range(0, n_rows, CHUNK_ROWS):
        array[start : start + CHUNK_ROWS], labels = clouds.draw_blobs(
            field, min(CHUNK_ROWS, n_rows - start), rng
        )
        truth += [labels] * (start < SCORED_ROWS)
    return np.concatenate(truth)


def page_costs(folder: Path, result: Any) -> dict[str, float]:
    """Time, on one thread, all that the job has done for its page; and write that."""
    points, sizes = zarr.open_array(folder / "points.zarr"), result["cluster_size"].values
    keeper, parts, seconds = Keeper(points.shape[0], sizes / sizes.sum()), [], 0.0
    for start in range(0, points.shape[0], CHUNK_ROWS):
        run = slice(start, start + CHUNK_ROWS)
        block, labels = Block(0, start, points[run], None), result["label"][run].values
        seconds += best_time(lambda: parts.append(keeper.keep(block, labels, None)), 1)
    store = {"store": folder / "kept.zarr", "mode": "w", "consolidated": False}
    seconds += best_time(lambda: merge_kept(*parts).as_dataset().to_zarr(**store), 1)
    OUTPUT.mkdir(exist_ok=True)
    writing = best_time(lambda: plot.explore(result).save(OUTPUT / "blobs.html"), 1)
    size = (OUTPUT / "blobs.html").stat().st_size / 1e6
    return {"keeping rows s": seconds, "page s": writing, "page MB": size}


def growth(options: argparse.Namespace, folder: Path) -> pd.DataFrame:
    """The whole command, from Zarr to Zarr."""
    rows = {}
    for n_rows in (options.rows // 10, options.rows):
        truth = write_blobs(n_rows, folder / "points.zarr", options.each)
        row = run_command("cluster", folder / "points.zarr", folder / "out.zarr", options.memory)
        result = open_result(folder / "out.zarr")
        row["ARI"] = adjusted_rand_score(truth, result["label"][: len(truth)].values)
        row["found"] = result.sizes["cluster"]
        row["model MiB"] = (
            sum(f.stat().st_size for f in (folder / "out.zarr/model").rglob("*")) / 2**20
        )
        rows[f"{n_rows:,} rows, {n_rows // options.each:,} blobs"] = row | page_costs(
            folder, result
        )
    return pd.DataFrame(rows).T


def write_clumpy(n_rows: int, path: Path) -> np.ndarray:
    """Write a web of clumps whose area grows with its rows, and return points along its edges."""
    X, truth = clouds.clumpy_web(n_rows // CELL_ROWS, n_rows, 2, np.random.default_rng(0))
    zarr.create_array(path, data=X, chunks=(CHUNK_ROWS, 2), overwrite=True)
    return truth


def clumpy(options: argparse.Namespace, folder: Path) -> pd.DataFrame:
    """Both commands on a clumpy web, from Zarr to Zarr."""
    rows, source, output = {}, folder / "points.zarr", folder / "out.zarr"
    for n_rows in (options.rows // 10, options.rows):
        truth = write_clumpy(n_rows, source)
        for job in options.jobs:
            row = run_command(job, source, output, options.memory)
            result = open_result(output)
            row["found"] = result.sizes["cluster" if job == "cluster" else "filament"]
            if job == "ridge":
                lines = clouds.curve_segments(result), measures.chained(truth)
                corners = (own[own.max(axis=(1, 2)) < SCORED_SIDE] for own in lines)
                row["F1"] = measures.strict_score(*corners, 0.06)[2]
            rows[f"{job}, {n_rows:,} rows"] = row
            print(job, n_rows, row, flush=True)
    return pd.DataFrame(rows).T.sort_index()


TABLES = {"blobs": blobs, "webs": webs, "growth": growth, "clumpy": clumpy}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--rows", type=int, default=10**8)
    parser.add_argument("--each", type=int, default=1000, help="rows in a blob, for growth")
    parser.add_argument("--memory", default="2GiB", help="of a worker, for growth and clumpy")
    parser.add_argument("--jobs", nargs="+", default=["ridge", "cluster"], help="for clumpy")
    parser.add_argument("--limit", type=float, default=60, help="seconds allowed for the peer")
    parser.add_argument("--only", nargs="+", choices=TABLES)
    arguments = parser.parse_args()
    quiet()
    with tempfile.TemporaryDirectory() as scratch:
        for table in arguments.only or TABLES:
            report(f"detail-{table}", TABLES[table](arguments, Path(scratch)))
