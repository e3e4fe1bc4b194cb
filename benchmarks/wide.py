"""Wide tables beside Leiden and EVoC: quality, time, pure noise, and a job of millions of rows.

Run as ``python -m benchmarks.wide DATA``, where DATA holds ``embeddings`` and ``fields``. It needs
8 GB of temporary disk space.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import zarr
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_mutual_info_score, adjusted_rand_score

from benchmarks import rivals
from benchmarks.accuracy import labelled_files
from benchmarks.common import best_time, measure, quiet, report
from benchmarks.scale import run_command
from dlsddr import LSLDGC, open_result
from tests import clouds

COLUMNS, TOPICS, CHUNK_ROWS = 384, 1000, 10_000


def ours(X: np.ndarray, seed: int = 0) -> np.ndarray:
    return LSLDGC(random_state=seed).fit_predict(X)


def leiden(X: np.ndarray) -> np.ndarray:
    return rivals.leiden(PCA(50, random_state=0).fit_transform(X) if X.shape[1] > 50 else X)


def evoc(X: np.ndarray) -> np.ndarray:
    from evoc import EVoC

    return EVoC(random_state=0).fit_predict(np.ascontiguousarray(X, np.float32))


TOOLS: dict[str, Callable[..., np.ndarray]] = {
    "ours": ours,
    "Leiden": leiden,
    "EVoC": evoc,
}


def labelled_sets(data: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for path in sorted(data.glob("embeddings/*.npz")):
        stored = np.load(path)
        X = stored["X"].astype(np.float32)
        X = ((X - 128) * stored["scale"]).astype(np.float32) if "scale" in stored else X
        yield path.stem, X, pd.factorize(stored["label"])[0]
    if (data / "fields").exists():
        yield "digits", *load_digits(return_X_y=True)
        names = "cells_pbmc700", "cyto_samusik_2000"
        yield from (found for found in labelled_files(data / "fields") if found[0] in names)


def quality(data: Path) -> pd.DataFrame:
    """Ours is the mean of three seeds. EVoC's noise counts as one more cluster."""
    rows = {}
    for name, X, truth in labelled_sets(data):
        row, known = {"classes": truth.max() + 1}, truth >= 0
        for tool, run in TOOLS.items():
            found = [ours(X, seed) for seed in range(3)] if run is ours else [run(X)]
            row[f"{tool} found"] = np.median([labels.max() + 1 for labels in found])
            for key, score in (("AMI", adjusted_mutual_info_score), ("ARI", adjusted_rand_score)):
                row[f"{tool} {key}"] = np.mean([score(truth[known], of[known]) for of in found])
            row[f"{tool} s"] = best_time(partial(run, X), 2)
        rows[name] = row
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.filter(regex="AMI|ARI").mean()
    return table


def noise(draws: dict[int, int]) -> pd.DataFrame:
    """The share of draws in which one Gaussian is one cluster."""
    rows: dict[str, dict[str, float]] = {}
    for power, n_rows in product((0, 0.5, 1), draws):
        rngs = (np.random.default_rng([seed, n_rows]) for seed in range(draws[n_rows]))
        found = [ours(clouds.falling_gaussian(n_rows, COLUMNS, rng, power)).max() for rng in rngs]
        rows.setdefault(f"spectrum k^-{power}", {})[f"{n_rows:,}"] = np.mean(np.equal(found, 0))
    return pd.DataFrame(rows).T


def fit_once(tool: str, n_rows: int, pipe: Any) -> None:
    quiet()
    X, truth = clouds.topics(TOPICS, n_rows, COLUMNS, np.random.default_rng(0))
    TOOLS[tool](X[:5000])
    pipe.send({})
    start = time.perf_counter()
    labels = TOOLS[tool](X)
    row = {"seconds": time.perf_counter() - start, "found": labels.max() + 1}
    pipe.send(row | {"ARI": adjusted_rand_score(truth, labels)})


def million(limit: float) -> pd.DataFrame:
    rows = {tool: measure(fit_once, (tool, 10**6), limit) for tool in ("ours", "EVoC")}
    return pd.DataFrame(rows).T


def job(n_rows: int) -> pd.DataFrame:
    """The whole command, from Zarr to Zarr, on two workers of 2 GiB."""
    rng, truth = np.random.default_rng(0), []
    topics = clouds.topic_centres(TOPICS, COLUMNS, rng)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "in.zarr"), Path(folder, "out.zarr")
        layout = {"chunks": (CHUNK_ROWS, COLUMNS), "dtype": "f4", "compressors": None}
        array = zarr.create_array(source, shape=(n_rows, COLUMNS), **layout)
        for start in range(0, n_rows, CHUNK_ROWS):
            array[start : start + CHUNK_ROWS], labels = clouds.draw_topics(topics, CHUNK_ROWS, rng)
            truth.append(labels)
        row = run_command("cluster", source, target, "2GiB")
        labels = open_result(target)["label"].values
    row |= {"found": labels.max() + 1, "ARI": adjusted_rand_score(np.concatenate(truth), labels)}
    return pd.DataFrame({f"{n_rows:,} x {COLUMNS}": row}).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", help="names of the tables to make")
    parser.add_argument("--limit", type=float, default=300, help="seconds for a million rows")
    options = parser.parse_args()
    tables = {
        "quality": partial(quality, options.data),
        "noise": partial(noise, {300: 40, 2000: 40, 100_000: 7}),
        "million": partial(million, options.limit),
        "job": partial(job, 5 * 10**6),
    }
    quiet()
    for name in options.only or tables:
        report(f"wide-{name}", tables[name]())


if __name__ == "__main__":
    main()
