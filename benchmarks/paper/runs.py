"""Run an experiment, keeping each result so that none is computed twice."""

import json
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any
from zlib import crc32

import dask
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.paper.experiments import Experiment
from benchmarks.paper.samples import Case
from dlsddr.errors import DlsddrWarning

_KEY = (*Case._fields, "method", "draw")


def run(experiment: Experiment, folder: Path, n_draws: int, log: Path) -> pd.DataFrame:
    """Return a row for each case, method and draw, adding to ``log`` those that it lacks."""
    lines = log.read_text().splitlines() if log.exists() else []
    records = {tuple(record[name] for name in _KEY): record for record in map(json.loads, lines)}
    wanted = list(product(range(n_draws), experiment.cases, experiment.methods))
    # One thread, so that CPU time holds no waiting of idle threads.
    settings = {"scheduler": "synchronous", "dlsddr.progress": False}
    with dask.config.set(settings), threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", DlsddrWarning)  # unanswered rows are counted instead
        needs_warming = "cpu_seconds" in experiment.measures
        for draw, case, method in wanted:
            if (key := (*case, method, draw)) in records:
                continue
            if needs_warming:  # the first fit compiles
                _measure(experiment, folder, case, method, draw)
                needs_warming = False
            scores = _measure(experiment, folder, case, method, draw)
            records[key] = dict(zip(_KEY, key, strict=True)) | scores
            with log.open("a") as file:
                file.write(json.dumps(records[key]) + "\n")
    return pd.DataFrame([records[(*case, method, draw)] for draw, case, method in wanted])


def _measure(
    experiment: Experiment, folder: Path, case: Case, method: str, draw: int
) -> dict[str, Any]:
    # Every method and number of centres meets the same rows.
    rng = np.random.default_rng([draw, crc32(case.data.encode()), case.n_features, case.n_rows])
    sample = experiment.draw(case, folder, rng)
    start = time.process_time()
    answer = experiment.methods[method](sample, case, draw)
    seconds = time.process_time() - start
    return experiment.score(answer, sample) | {"cpu_seconds": seconds}
