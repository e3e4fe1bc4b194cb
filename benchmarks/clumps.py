"""Filaments on generated webs, with and without clumps: their scores, twins, and false alarms.

Run as ``python -m benchmarks.clumps``. Give a new ``--first-seed`` for draws that nobody has seen.
"""

import argparse
from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import quiet, report
from dlsddr import LSDRF
from dlsddr.estimators.fitted import Fitted
from tests import clouds, measures

Rng = np.random.Generator


def curves_of(X: np.ndarray, seed: int = 0, **settings: Any) -> np.ndarray:
    return clouds.curve_segments(Fitted(LSDRF(random_state=seed, **settings).fit(X)).summary)


def mean_overlap(answers: list[np.ndarray], tolerance: float) -> float:
    return float(np.mean([measures.overlap(*pair, tolerance) for pair in combinations(answers, 2)]))


#: What makes the rows and the truth, its cells, rows and columns, and the tolerance.
WEBS = {
    "web, 8000 x 2": (clouds.web, 100, 8000, 2, 0.06),
    "web, 40k x 2": (clouds.web, 100, 40_000, 2, 0.03),
    "clumpy web, 200k x 2": (clouds.clumpy_web, 40, 200_000, 2, 0.06),
    "clumpy web, 2M x 2": (clouds.clumpy_web, 40, 2_000_000, 2, 0.06),
    "clumpy web, 200k x 3": (clouds.clumpy_web, 40, 200_000, 3, 0.06),
}


def score_webs(seed: int) -> pd.DataFrame:
    """The bandwidth is the tolerance."""
    rows = {}
    for name, (make, *sizes, tolerance) in WEBS.items():
        X, truth = make(*sizes, np.random.default_rng(seed))
        chosen, given = (
            [curves_of(some, s, bandwidth=bandwidth) for s, some in measures.twins(X, 2)]
            for bandwidth in (None, tolerance)
        )
        scores = measures.strict_score(chosen[0], measures.chained(truth), tolerance)
        rows[name] = *scores, mean_overlap(chosen, tolerance), mean_overlap(given, tolerance)
    return pd.DataFrame(rows, ["precision", "recall", "F1", "twins", "with a bandwidth"]).T


#: What makes the rows and the truth, and the tolerance.
WIDE = {"ring, 20k x 6": (clouds.wide_ring, 0.05), "lineage, 3000 x 10": (clouds.lineage, 1.5)}


def score_wide(seeds: range) -> pd.DataFrame:
    """A draw is right if it is one network with an F1 of 0.96."""
    rows = {}
    for name, (make, tolerance) in WIDE.items():
        scores, is_whole = [], []
        for seed in seeds:
            X, truth = make(np.random.default_rng(seed))
            found = curves_of(X, seed)
            scores.append(measures.strict_score(found, measures.chained(truth), tolerance)[2])
            is_whole.append(len(found) > 0 and measures.count_networks(found) == 1)
        rows[name] = np.mean(scores), np.mean((np.array(scores) >= 0.96) & is_whole)
    return pd.DataFrame(rows, ["F1", "right"]).T


def equal_clumps(count: int, spread: float, size: int) -> Callable[[Rng], np.ndarray]:
    return lambda rng: clouds.noisy(rng.random((count, size)).repeat(20, axis=0), spread, rng)


NULLS = {
    "500 in a square": lambda rng: rng.random((500, 2)),
    "5000 in a disc": lambda rng: clouds.ONE_CLUSTER["disc"](5000, rng),
    "5000 in a cube": lambda rng: rng.random((5000, 3)),
    "unequal clumps, 2 columns": lambda rng: clouds.clumped(6 * rng.random((500, 2)), 10_000, rng),
    "unequal clumps, 3 columns": lambda rng: clouds.clumped(3 * rng.random((500, 3)), 10_000, rng),
    "equal clumps, 19 widths apart": equal_clumps(300, 0.003, 2),
    "equal clumps, 6 widths apart": equal_clumps(300, 0.01, 2),
    "equal clumps, 3 widths apart": equal_clumps(300, 0.02, 2),
}


def score_nulls(seeds: range) -> pd.DataFrame:
    """The share of draws with no curve."""
    shares = {
        name: np.mean([not len(curves_of(make(np.random.default_rng(s)), s)) for s in seeds])
        for name, make in NULLS.items()
    }
    return pd.DataFrame(shares, ["no curve"]).T


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=7000)
    parser.add_argument("--only", nargs="+", choices=("webs", "wide", "nulls"))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + 20)
    tables = {
        "webs": lambda: score_webs(options.first_seed),
        "wide": lambda: score_wide(seeds),
        "nulls": lambda: score_nulls(seeds),
    }
    quiet()
    for table in options.only or tables:
        report(f"clumps-{table}", tables[table]())
