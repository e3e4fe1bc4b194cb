"""Accuracy with no tuning: labelled tables, hard synthetic cases, ridges, and the bootstrap.

Run as ``python -m benchmarks.accuracy DATA``, where DATA holds the folders ``labelled`` and
``shapes`` of CSV files with a last column ``label``.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2
from sklearn.cluster import HDBSCAN, MeanShift
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from benchmarks.common import quiet, report
from dlsddr import LSDRF, LSLDGC, baselines, datasets, metrics
from dlsddr.core.fields.smooth import SmoothField
from dlsddr.core.mixture.growth import grow_mixture
from dlsddr.core.ratios.log_density import bare
from dlsddr.estimators import _auto
from tests import clouds

# Every third file of each folder, by name. They had no part in choosing the defaults.
SET_ASIDE = {"cyto_hipc", "linear_stars", "seeds", "vowel", "d31", "s1"}
PEER_ROWS = 3000


class PilotAlone:
    """The default without its kernel sum."""

    def _fit_field(self, training: Any) -> Any:
        return SmoothField(bare(grow_mixture(training.observed, training.rng).mixture)), None


class PilotClusters(PilotAlone, LSLDGC):
    pass


class PilotRidges(PilotAlone, LSDRF):
    pass


class KernelClusters(LSLDGC):
    """The kernel sum on one Gaussian, as ridges use it."""

    def _fit_field(self, training: Any) -> Any:
        return _auto.fit_for_ridges(training.observed, training.search, None, training.rng)


def labelled_files(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for path in sorted(folder.glob("*.csv*")):
        table = pd.read_csv(path)
        truth = pd.factorize(table.pop("label"))[0]
        yield path.name.split(".")[0], table.to_numpy(float), truth


def score_files(folder: Path, seeds: int, designs: bool) -> pd.DataFrame:
    rows = {}
    for name, X, truth in labelled_files(folder):
        fits = [LSLDGC(random_state=seed).fit(X) for seed in range(seeds)]
        row = {
            "ours": np.mean([adjusted_rand_score(truth, fit.labels_) for fit in fits]),
            "found": np.median([fit.n_clusters_ for fit in fits]),
            "classes": truth.max() + 1,
        }
        some = np.random.default_rng(0).permutation(len(X))[:PEER_ROWS]
        X, truth = X[some], truth[some]
        runs: dict[str, tuple[Any, np.ndarray]] = {"ours, sample": (LSLDGC(random_state=0), X)}
        for suffix, points in (("", X), (", scaled", scale(X))):
            runs["MeanShift" + suffix] = MeanShift(seeds=points[:300]), points
            runs["HDBSCAN" + suffix] = HDBSCAN(copy=True), points
        if designs:
            runs["pilot alone"] = PilotClusters(random_state=0), X
            runs["kernels alone"] = KernelClusters(random_state=0), X
            runs["paper"] = LSLDGC(preset="paper", random_state=0), X
        for method, (model, points) in runs.items():
            row[method] = adjusted_rand_score(truth, model.fit_predict(points))
        rows[name + " *" * (name in SET_ASIDE)] = row
    table = pd.DataFrame(rows).T
    scores, aside = table.drop(columns=["found", "classes"]), table.index.str.endswith("*")
    table.loc["mean"], table.loc["mean of *"] = scores.mean(), scores[aside].mean()
    return table


def score_hard_cases(seeds: int) -> pd.DataFrame:
    rows = {}
    for case in clouds.HARD_CASES:
        scores, right = [], []
        for seed in range(seeds):
            for n_rows in (20_000, 200_000):
                X, truth = case(n_rows, np.random.default_rng([seed, n_rows]))
                model = LSLDGC(random_state=seed).fit(X)
                scores.append(adjusted_rand_score(truth, model.labels_))
                right.append(model.n_clusters_ == truth.max() + 1)
        rows[case.__name__] = {"least ARI": min(scores), "right count": np.mean(right)}
    return pd.DataFrame(rows).T


def score_ridges(seeds: int) -> pd.DataFrame:
    rows = {}
    for name, size in (("circle", 2), ("circle", 10), ("spiral", 5)):
        truth, errors, answered = datasets.curve(name, n_features=size), [], []
        for seed in range(seeds):
            X = datasets.noisy_curve(name, 4000, n_features=size, random_state=seed)
            ridge = LSDRF(random_state=seed).fit_transform(X)
            errors.append(metrics.two_way_ridge_error(ridge, truth))
            answered.append(np.isfinite(ridge[:, 0]).mean())
        rivals = [
            baselines.SCMS(bandwidth=h).fit(X).transform(X[::8]) for h in (0.1, 0.15, 0.2, 0.3)
        ]
        rows[f"{name}, D = {size}"] = {
            "mean": np.mean(errors),
            "worst": max(errors),
            "least answered": min(answered),
            "pilot alone": metrics.two_way_ridge_error(
                PilotRidges(random_state=0).fit_transform(X), truth
            ),
            "best SCMS, one way": min(metrics.ridge_error(ridge, truth) for ridge in rivals),
        }
    return pd.DataFrame(rows).T


def score_coverage(draws: int) -> pd.DataFrame:
    """How often a nominal 90% region holds the true mode. It may be symmetric or skewed."""
    cases = {
        "three blobs": (lambda n, rng: clouds.blobs(n, rng)[0], clouds.BLOB_MEANS),
        "Gamma(4)": (lambda n, rng: rng.gamma(4, size=(n, 2)), np.array([[3.0, 3.0]])),
    }
    rows = {}
    for name, (make, modes) in cases.items():
        covered = []
        for seed in range(draws):
            model = LSLDGC(n_bootstrap=50, random_state=seed).fit(
                make(1000, np.random.default_rng(seed))
            )
            for mode in modes:
                found = np.linalg.norm(model.cluster_centers_ - mode, axis=1).argmin()
                miss = model.cluster_centers_[found] - mode
                distance = miss @ np.linalg.solve(model.mode_covariances_[found], miss)
                covered.append(distance < chi2.ppf(0.9, 2))
        rows[name] = {"coverage": np.mean(covered), "modes": len(covered)}
    return pd.DataFrame(rows).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--designs", action="store_true", help="also score the rejected designs")
    parser.add_argument("--only", nargs="+", help="names of the tables to make")
    options = parser.parse_args()
    tables = {
        "labelled": lambda: score_files(options.data / "labelled", options.seeds, options.designs),
        "shapes": lambda: score_files(options.data / "shapes", options.seeds, options.designs),
        "hard-cases": lambda: score_hard_cases(options.seeds),
        "ridges": lambda: score_ridges(4 * options.seeds),
        "coverage": lambda: score_coverage(20 * options.seeds),
    }
    quiet()
    for name in options.only or tables:
        report(f"accuracy-{name}", tables[name]())


if __name__ == "__main__":
    main()
