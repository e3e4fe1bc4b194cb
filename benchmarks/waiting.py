"""How long small jobs keep one waiting: small wide tables, and the command from its first second.

Run as ``python -m benchmarks.waiting [DATA]``. DATA, if given, holds ``labelled`` and ``fields``.
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.cluster import HDBSCAN
from sklearn.datasets import load_digits, load_iris
from sklearn.preprocessing import scale

import dlsddr
from benchmarks.accuracy import labelled_files, score
from benchmarks.common import best_time, quiet, report
from benchmarks.rivals import plscan
from dlsddr import LSLDGC
from tests import clouds

SCRIPT = "import pandas, sklearn.cluster as c; c.HDBSCAN().fit(pandas.read_csv('in.csv'))"
MOST_ROWS = 4999


def smooth_curves(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Fifteen kinds of curve, each row sampled at 90 places."""
    labels, orders = rng.integers(0, 15, 360), np.arange(12)[:, None]
    waves = np.cos(np.pi * orders * np.linspace(0, 1, 90)) / (1 + orders)
    strengths = rng.normal(size=(15, 12))[labels] + 0.3 * rng.normal(size=(360, 12))
    return strengths @ waves + 0.01 * rng.normal(size=(360, 90)), labels


def tables(data: Path | None) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    cases = {"digits": load_digits(return_X_y=True), "curves": smooth_curves(rng)}
    labels = rng.integers(0, 40, MOST_ROWS)
    cases["40 blobs"] = (
        5 * rng.normal(size=(40, 99))[labels] + rng.normal(size=(MOST_ROWS, 99)),
        labels,
    )
    for folder in ("labelled", "fields") if data else ():
        for name, X, truth in labelled_files(data / folder):
            if 15 < X.shape[1] < 100:
                some = np.sort(rng.permutation(len(X))[:MOST_ROWS])
                cases[name] = X[some], truth[some]
    rows = {}
    for name, (X, truth) in cases.items():
        row = {}
        for tool, model in {"": LSLDGC(random_state=0), "HDBSCAN ": HDBSCAN(copy=True)}.items():
            row[f"{tool}seconds"] = best_time(lambda: model.fit(X), 2)
            row[f"{tool}ARI"] = score(truth, model.labels_)
        rows[f"{name}, {len(X)} x {X.shape[1]}"] = row
    return pd.DataFrame(rows).T


def cpu_time(work: Callable[[], Any], repeats: int = 3) -> float:
    return min(timeit.repeat(work, timer=time.process_time, repeat=repeats, number=1))


def small_tables(data: Path | None) -> pd.DataFrame:
    """The CPU time of each real table of up to 5000 rows, beside PLSCAN's."""
    rows = {}
    for folder in ("labelled", "fields") if data else ():
        for name, X, _ in labelled_files(data / folder):
            if len(X) <= MOST_ROWS:
                ours = cpu_time(partial(LSLDGC(random_state=0).fit, X))
                theirs = cpu_time(partial(plscan, scale(X)))
                rows[name] = ours, theirs, ours / theirs
    table = pd.DataFrame(rows, ["seconds", "PLSCAN", "ratio"]).T
    return pd.concat([table, table.median().to_frame("median").T])


def more_blobs(data: Path | None) -> pd.DataFrame:
    """The CPU time of 20 blobs of 1500 rows, and of ten times as many."""
    rows = {}
    for size in (6, 20):
        draws = (clouds.many_blobs(k, 1500, size, np.random.default_rng(0))[0] for k in (20, 200))
        few, many = (cpu_time(partial(LSLDGC(random_state=0).fit, X), 2) for X in draws)
        rows[f"{size} columns"] = few, many, many / few
    return pd.DataFrame(rows, ["30,000 rows", "300,000", "ratio"]).T


def start_up(data: Path | None) -> pd.DataFrame:
    """The command on iris. Two columns and four take different routes."""
    # An installed package has its bytecode, as the script's do; an editable one may not.
    compileall.compile_dir(Path(dlsddr.__file__).parent, quiet=1)
    rows, command = {}, ["-m", "dlsddr", "cluster"]
    for size in (4, 2):
        with tempfile.TemporaryDirectory() as folder:
            load_iris(as_frame=True).data.iloc[:, -size:].to_csv(f"{folder}/in.csv", index=False)
            options = {"cwd": folder, "env": os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}}

            def run(*words: str, status: int = 0) -> None:
                done = subprocess.run([sys.executable, *words], capture_output=True, **options)
                assert done.returncode == status, done.stderr

            job = *command, "in.csv", "out", "--overwrite"
            row = {"script s": best_time(lambda: run("-c", SCRIPT))}
            row["empty cache s"] = best_time(lambda: run(*job), 1)
            row["later s"] = best_time(lambda: run(*job))
            row["missing file s"] = best_time(lambda: run(*command, "none", "out", status=1))
            row["bad flag s"] = best_time(lambda: run(*job, "--clusters=0", status=2))
            rows[f"150 x {size}"] = row
    return pd.DataFrame(rows).T


TABLES = {"tables": tables, "small": small_tables, "blobs": more_blobs, "start-up": start_up}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--only", nargs="+", choices=TABLES)
    arguments = parser.parse_args()
    quiet()
    for table in arguments.only or TABLES:
        report(f"waiting-{table}", TABLES[table](arguments.data))
