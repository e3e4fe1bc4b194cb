"""Whole jobs beside other tools: time, peak memory and accuracy, each in a process of its own.

Run as ``python -m benchmarks.peers [DATA]``. DATA, if given, holds ``spatial/socal_quakes.csv.gz``
and ``spatial/lidar_lone_star.csv.gz``. The peers come with the ``bench`` extra.
"""

import argparse
import contextlib
import io
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

from benchmarks.common import OUTPUT, measure, quiet, report
from dlsddr import datasets, metrics
from tests import clouds

# SCMS costs rows x starts, so it starts from this many rows and its time is scaled up to all.
SCMS_STARTS = 100
# Far looser than their defaults, and one process for crispy-learn: their fastest settings here.
SCMS_TOLERANCE = 1e-2
# We have other kernels for large input, which must be loaded too.
WARM_UP_ROWS = 1000, 110_000
# A shorter run is at the mercy of the machine's other work, so it gets the median of three.
SHORT_SECONDS = 10


def our_clusters(X: np.ndarray) -> np.ndarray:
    from dlsddr import LSLDGC

    return LSLDGC(random_state=0).fit_predict(X)


def sklearn_mean_shift(X: np.ndarray) -> np.ndarray:
    from sklearn.cluster import MeanShift, estimate_bandwidth

    # On all the rows the estimate takes quadratic time, so it gets a sample, as its manual advises.
    bandwidth = estimate_bandwidth(X, n_samples=1000, random_state=0)
    return MeanShift(bandwidth=bandwidth, bin_seeding=True).fit_predict(X)


def mlpack_mean_shift(X: np.ndarray) -> np.ndarray:
    import mlpack
    from sklearn.cluster import estimate_bandwidth

    radius = float(
        estimate_bandwidth(X, n_samples=1000, random_state=0)
    )  # its own is quadratic too
    return mlpack.mean_shift(input_=X, radius=radius, labels_only=True)["output"].ravel()


def fast_hdbscan(X: np.ndarray, least: int = 500) -> np.ndarray:
    from fast_hdbscan import HDBSCAN

    return HDBSCAN(min_cluster_size=least, min_samples=10 if least > 25 else None).fit_predict(X)


def our_ridges(X: np.ndarray) -> np.ndarray:
    from dlsddr import LSDRF

    return LSDRF(random_state=0).fit_transform(X)


def our_filaments(X: np.ndarray) -> np.ndarray:
    """The curves, with every row counted on them."""
    from dlsddr import LSDRF

    return LSDRF(random_state=0).fit(X).filaments(X)["filament_size"].values


def our_curves(X: np.ndarray) -> np.ndarray:
    from dlsddr import LSDRF
    from dlsddr.estimators.fitted import Fitted

    return Fitted(LSDRF(random_state=0).fit(X)).summary["length"].values


def scms_problem(X: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the mean, the centred starts, and the normal reference bandwidth."""
    n_rows, size = X.shape
    bandwidth = X.std(axis=0).mean() * (4 / (size + 4) / n_rows) ** (1 / (size + 6))
    return X.mean(axis=0), X[:: n_rows // SCMS_STARTS][:SCMS_STARTS] - X.mean(axis=0), bandwidth


def sconce_scms(X: np.ndarray) -> np.ndarray:
    from sconce.EucSCMS import SCMSLog

    mean, starts, bandwidth = scms_problem(X)
    return SCMSLog(starts, X - mean, h=bandwidth, eps=SCMS_TOLERANCE)[:, :, -1] + mean


def crispy_scms(X: np.ndarray) -> np.ndarray:
    from crispy.scms import find_ridge

    mean, starts, bandwidth = scms_problem(X)
    settings = {
        "D": X.shape[1],
        "h": bandwidth,
        "eps": SCMS_TOLERANCE,
        "weights": np.ones(len(X)),
        "ncpu": 1,
    }
    ends = find_ridge((X - mean)[..., None], starts[..., None], **settings)
    return np.concatenate(ends)[..., 0] + mean


METHODS: dict[str, dict[str, Callable[[np.ndarray], np.ndarray]]] = {
    "clusters": {
        "dlsddr": our_clusters,
        "scikit-learn MeanShift": sklearn_mean_shift,
        "mlpack mean shift": mlpack_mean_shift,
        "fast_hdbscan": fast_hdbscan,
    },
    "ridges": {"dlsddr": our_ridges, "sconce-scms": sconce_scms, "crispy-learn": crispy_scms},
    "filaments": {"dlsddr": our_clusters, "curves": our_curves, "curves and sizes": our_filaments},
}


def load(case: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the points, and the true labels or curve if there are any."""
    if isinstance(case[0], Path):
        return np.ascontiguousarray(pd.read_csv(case[0])[list(case[1:])]), None
    name, n_rows, size = case
    rng = np.random.default_rng(0)
    if name == "many_blobs":
        return clouds.many_blobs(n_rows // 300, 300, size, rng)
    if name == "web":
        return clouds.web(n_rows // 2000, n_rows, size, rng)[0], None
    if name in ("circle", "spiral"):
        X = datasets.noisy_curve(name, n_rows, n_features=size, random_state=0)
        return X, datasets.curve(name, n_features=size)
    return getattr(datasets, name)(n_rows, n_features=size, random_state=0)


def work(task: str, method: str, case: tuple[Any, ...], pipe: Any) -> None:
    quiet()
    run, (X, truth) = METHODS[task][method], load(case)
    if run is fast_hdbscan and case[0] == "many_blobs":
        run = partial(run, least=25)
    with contextlib.redirect_stdout(io.StringIO()):
        start = time.perf_counter()
        for rows in WARM_UP_ROWS if method == "dlsddr" or task == "filaments" else WARM_UP_ROWS[:1]:
            run(X[:: max(len(X) // rows, 1)].copy())
        pipe.send({"start-up s": time.perf_counter() - start})
        times: list[float] = []
        while not times or (len(times) < 3 and times[0] < SHORT_SECONDS):
            start = time.perf_counter()
            answer = run(X)
            times.append(time.perf_counter() - start)
        row = {"seconds": float(np.median(times))}
    row["seconds"] *= len(X) / len(answer) if task == "ridges" else 1
    if truth is not None:
        scores = {"clusters": adjusted_rand_score, "ridges": lambda t, a: metrics.ridge_error(a, t)}
        row["ARI" if task == "clusters" else "error"] = scores[task](truth, answer)
    if task == "clusters":
        row["found"] = len(np.unique(answer[answer >= 0]))
    pipe.send(row)


def draw(tables: dict[str, pd.DataFrame]) -> None:
    figure, axes = plt.subplots(2, 3, figsize=(13, 7), sharey="row", layout="constrained")
    for (task, table), row in zip(tables.items(), axes, strict=False):
        columns = ["seconds", "peak MiB", "ARI" if task == "clusters" else "error"]
        for ax, column in zip(row, columns, strict=True):
            bars = table.reindex(columns=[column])[column].unstack(sort=False)
            bars.plot.barh(ax=ax, logx=column == "seconds", legend=ax is row[2], width=0.8)
            ax.set(xlabel=column, title=task)
        row[0].invert_yaxis()
    figure.supxlabel("A missing time means that the time limit was reached.", fontsize="small")
    figure.savefig(OUTPUT / "peers.png", dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?")
    parser.add_argument("--limit", type=float, default=50, help="seconds allowed for each tool")
    parser.add_argument("--only", nargs="+", help="the first words of the cases to run")
    parser.add_argument("--without", nargs="+", default=[], help="the first words of tools to skip")
    options = parser.parse_args()
    cases: dict[str, dict[str, tuple[Any, ...]]] = {
        "clusters": {
            "blobs, 1M x 2": ("three_blobs", 10**6, 2),
            "blobs, 1M x 3": ("three_blobs", 10**6, 3),
            "blobs, 1M x 10": ("three_blobs", 10**6, 10),
            "two curves, 1M x 2": ("two_curves", 10**6, 2),
            "3000 blobs, 900k x 2": ("many_blobs", 900_000, 2),
        },
        "ridges": {
            "circle, 4000 x 2": ("circle", 4000, 2),
            "spiral, 4000 x 5": ("spiral", 4000, 5),
        },
        "filaments": {"web, 2M x 2": ("web", 2 * 10**6, 2)},
    }
    for task in ("clusters", "filaments") if options.data else ():
        folder = options.data / "spatial"
        cases[task]["quakes, 843k x 2"] = folder / "socal_quakes.csv.gz", "longitude", "latitude"
        cases[task]["lidar, 519k x 3"] = folder / "lidar_lone_star.csv.gz", "x", "y", "z"
    tables = {}
    for task, named in cases.items():
        rows = {
            (name, method): measure(work, (task, method, case), options.limit)
            for name, case in named.items()
            if name.startswith(tuple(options.only or [""]))
            for method in METHODS[task]
            if not method.startswith(tuple(options.without))
        }
        if not rows:
            continue
        tables[task] = table = pd.DataFrame.from_dict(rows, orient="index")
        ours = table["seconds"].xs("dlsddr", level=1)
        table.insert(2, "x ours", table["seconds"].div(ours, level=0))
        report(f"peers-{task}", table.set_axis([": ".join(key) for key in table.index]))
    draw({task: table for task, table in tables.items() if task != "filaments"})


if __name__ == "__main__":
    main()
