"""Error rates of the default cut on generated figures, beside fast_hdbscan.

Run as ``python -m benchmarks.scenes``. Give a new ``--first-seed`` for scenes that nobody has seen.
"""

import argparse
from collections.abc import Callable
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
from fast_hdbscan import HDBSCAN
from sklearn.metrics import adjusted_rand_score

from benchmarks.common import quiet, report
from dlsddr import LSLDGC
from tests import scenes

TOOLS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "ours": LSLDGC(random_state=0).fit_predict,
    "fast_hdbscan": HDBSCAN(
        min_cluster_size=100, min_samples=15, allow_single_cluster=True
    ).fit_predict,
}
KINDS = {"known": scenes.KNOWN, "set aside": scenes.SET_ASIDE}
NOISES, COLUMNS = [0, 1e-3, 0.01, 0.03, 0.1], [2, 2, 3, 3, 5, 8]
# fast_hdbscan takes minutes on more rows in eight columns.
PEER_ROWS = 30_000


def score_scenes(first: int, count: int) -> pd.DataFrame:
    """The share of scenes with the true count and an ARI above 0.98."""
    rows = []
    for (group, kinds), seed in product(KINDS.items(), range(first, first + count // 2)):
        X, truth, _ = scenes.scene(seed, kinds)
        found = {name: scenes.is_right(truth, run(X)) for name, run in TOOLS.items()}
        rows.append({"kinds": group, "columns": "2-3" if X.shape[1] < 4 else "5-8"} | found)
    table = pd.DataFrame(rows)
    means = table.groupby(["kinds", "columns"]).mean()
    means.loc[("all", ""), :] = table[list(TOOLS)].mean()
    return means


def score_figures(first: int, draws: dict[int, int]) -> pd.DataFrame:
    """How often one figure alone is split, with so many ``draws`` of each kind and size."""
    rows, rng = [], np.random.default_rng(first)
    for n_rows, (group, kinds) in product(draws, KINDS.items()):
        for make in list(kinds.values()) * draws[n_rows]:
            X = scenes.figure(make, n_rows, rng.choice(COLUMNS), rng.choice(NOISES), rng)
            tools = TOOLS if n_rows <= PEER_ROWS else {"ours": TOOLS["ours"]}
            found = {name: float(run(X).max() > 0) for name, run in tools.items()}
            rows.append({"rows": n_rows, "kinds": group, "draws": 1} | found)
    groups = pd.DataFrame(rows).groupby(["rows", "kinds"])
    return groups.mean().assign(draws=groups.size())


def score_power(first: int, count: int) -> pd.DataFrame:
    """How often two Gaussians of 1000 rows each, 3.5 standard deviations apart, are two."""
    rows, rng = [], np.random.default_rng(first)
    for size, _ in product((1, 2, 3, 5, 8), range(count)):
        X = rng.normal(np.outer(np.arange(2000) % 2, 3.5 * np.eye(size)[0]))
        X = X @ np.linalg.qr(rng.normal(size=(size, size)))[0]
        rows.append({"columns": size} | {name: run(X).max() == 1 for name, run in TOOLS.items()})
    return pd.DataFrame(rows).groupby("columns").mean()


def score_bundles(first: int, draws: int) -> pd.DataFrame:
    """The mean ARI on thin curves side by side. The peer is told roughly how large they are."""
    rows, rng = [], np.random.default_rng(first)
    groups = {"known": scenes.BUNDLES, "set aside": scenes.BUNDLES_SET_ASIDE}
    for (group, kinds), n_rows in product(groups.items(), (100, 200, 400, 1000)):
        for curve in list(kinds.values()) * draws:
            X, truth = scenes.bundle(curve, n_rows, rng)
            peer = HDBSCAN(min_cluster_size=n_rows // 4, min_samples=3)
            found = {"ours": TOOLS["ours"](X), "fast_hdbscan": peer.fit_predict(X)}
            with patch("dlsddr.estimators._routes.has_close_curves", return_value=False):
                found["by the spline"] = TOOLS["ours"](X)
            scores = {name: adjusted_rand_score(truth, labels) for name, labels in found.items()}
            rows.append({"kinds": group, "rows of a curve": n_rows} | scores)
    return pd.DataFrame(rows).groupby(["kinds", "rows of a curve"]).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=10_000)
    parser.add_argument("--only", nargs="+", help="names of the tables to make")
    options = parser.parse_args()
    tables = {
        "scenes": lambda: score_scenes(options.first_seed, 300),
        "figures": lambda: score_figures(options.first_seed, {300: 10, 3000: 6, 30_000: 3}),
        "million": lambda: score_figures(options.first_seed, {10**6: 1}),
        "bundles": lambda: score_bundles(options.first_seed, 8),
        "power": lambda: score_power(options.first_seed, 40),
    }
    quiet()
    for name in options.only or tables:
        report(f"scenes-{name}", tables[name]())


if __name__ == "__main__":
    main()
