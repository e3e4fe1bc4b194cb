"""Accuracy with no tuning: labelled tables, hard synthetic cases, ridges, and the bootstrap.

Run as ``python -m benchmarks.accuracy DATA``, where DATA holds the folders ``labelled``,
``fields``, ``shapes`` and ``shapes-hard`` of CSV files with a last column ``label``.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

from benchmarks.common import quiet, report
from benchmarks.rivals import RIVALS, hdbscan
from dlsddr import LSDRF, LSLDGC, baselines, datasets, metrics
from dlsddr.core.fields.smooth import SmoothField
from dlsddr.core.mixture.growth import grow_mixture
from dlsddr.core.ratios.log_density import bare
from tests import clouds

PEER_ROWS = 5000
# Labels of rows that are left out of a score, by file or by folder.
UNLABELLED = {
    "shapes-hard": 0,
    "cyto_flowsom": "Unlabeled",
    "cyto_samusik_2000": -1,
    "indian_pines": 0,
}
MOLECULES = "smlm_nieves_molecules"


class PilotAlone:
    """The default without its kernel sum."""

    def _fit_field(self, training: Any) -> Any:
        return SmoothField(bare(grow_mixture(training.observed, training.rng).mixture)), None


class PilotClusters(PilotAlone, LSLDGC):
    """With no second look by the local model."""

    def _use_sample_fit(self, training: Any, field: Any, recipe: Any) -> Any:
        return self._finder(training).from_sample(field, recipe)


class PilotRidges(PilotAlone, LSDRF):
    pass


def labelled_files(folder: Path) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield each name, its rows, and their labels, with -1 for none."""
    for path in sorted(folder.glob("*.csv*")):
        if (name := path.name.split(".")[0]) != MOLECULES:
            table = pd.read_csv(path)
            labels = table.pop("label")
            labels = labels.where(labels != UNLABELLED.get(name, UNLABELLED.get(folder.name)))
            yield name, table.to_numpy(float), pd.factorize(labels)[0]


def score(truth: np.ndarray, labels: np.ndarray) -> float:
    return adjusted_rand_score(truth[truth >= 0], labels[truth >= 0])


def score_files(folder: Path, seeds: int, designs: bool) -> pd.DataFrame:
    rows, is_shape = {}, folder.name.startswith("shapes")
    for number, (name, X, truth) in enumerate(labelled_files(folder)):
        row: dict[str, float] = {"classes": truth.max() + 1}
        fits = [LSLDGC(random_state=seed).fit(X) for seed in range(seeds)]
        given = [fit.cut(n_clusters=truth.max() + 1) for fit in fits]
        row["found"] = np.median([fit.n_clusters_ for fit in fits])
        row["ours"] = np.mean([score(truth, fit.labels_) for fit in fits])
        row["given K"] = np.mean([score(truth, fit.labels_) for fit in given])
        some = np.random.default_rng(0).permutation(len(X))[:PEER_ROWS]
        X, truth = X[some], truth[some]
        row |= {k: score(truth, run(X if is_shape else scale(X))) for k, run in RIVALS.items()}
        if designs:
            row["pilot alone"] = score(truth, PilotClusters(random_state=0).fit_predict(X))
            row["paper"] = score(truth, LSLDGC(preset="paper", random_state=0).fit_predict(X))
        # Every third was set aside while the design was chosen.
        rows[name + " *" * (folder.name == "shapes-hard" and number % 3 == 0)] = row
    table = pd.DataFrame(rows).T
    scores, aside = (
        table.drop(columns=["found", "classes"]).dropna(),
        table.index[table.index.str.endswith("*")],
    )
    table.loc["mean"] = scores.mean()
    if len(aside):
        table.loc["mean of *"] = scores.loc[aside].mean()
    return table


def score_molecules(folder: Path) -> pd.DataFrame:
    """Each field of view by itself, with the background as one more class."""
    rows, table = [], pd.read_csv(next(folder.glob(f"{MOLECULES}.csv*")))
    for (scenario, _), view in table.groupby(["scenario", "replicate"]):
        X, truth = view[["x", "y"]].to_numpy(), view["label"].to_numpy()
        model = LSLDGC(cluster_all=False, random_state=0).fit(X)
        row = {"scenario": scenario, "classes": truth.max(), "found": model.n_clusters_}
        rows.append(
            row | {"ours": score(truth, model.labels_), "HDBSCAN": score(truth, hdbscan(X))}
        )
    means = pd.DataFrame(rows).groupby("scenario").mean()
    means.loc["mean of 2 to 10"] = means.loc[2:, ["ours", "HDBSCAN"]].mean()
    return means


def score_nulls(draws: int) -> pd.DataFrame:
    """The share of draws with one cluster, or for pure noise with none."""
    cases = {name: (make, True) for name, make in clouds.ONE_CLUSTER.items()}
    for size in (1, 2, 3):
        cases[f"noise, D = {size}"] = lambda n, rng, size=size: rng.random((n, size)), False
    rows: dict[str, dict[str, float]] = {name: {} for name in cases}
    for (name, (make, cluster_all)), n_rows in product(cases.items(), (100, 1000, 10_000, 10**6)):
        counts = [
            LSLDGC(cluster_all=cluster_all, random_state=seed)
            .fit(make(n_rows, np.random.default_rng([seed, n_rows])))
            .n_clusters_
            for seed in range(draws if n_rows < 10**6 else draws // 10)
        ]
        rows[name][f"{n_rows:,} rows"] = np.mean(np.equal(counts, cluster_all))
    return pd.DataFrame(rows).T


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
        **{
            name: partial(score_files, options.data / name, options.seeds, options.designs)
            for name in ("labelled", "fields", "shapes", "shapes-hard")
        },
        "molecules": lambda: score_molecules(options.data / "fields"),
        "nulls": lambda: score_nulls(10 * options.seeds),
        "hard-cases": lambda: score_hard_cases(options.seeds),
        "ridges": lambda: score_ridges(4 * options.seeds),
        "coverage": lambda: score_coverage(20 * options.seeds),
    }
    quiet()
    for name in options.only or tables:
        report(f"accuracy-{name}", tables[name]())


if __name__ == "__main__":
    main()
