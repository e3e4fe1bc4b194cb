"""Accuracy with no tuning: labelled tables, hard synthetic cases, ridges, and the bootstrap.

Run as ``python -m benchmarks.accuracy DATA``, where DATA holds the folders ``labelled``,
``fields``, ``shapes`` and ``shapes-hard`` of CSV files with a last column ``label``.
"""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import linkage
from scipy.stats import chi2
from sklearn.metrics import adjusted_rand_score, f1_score
from sklearn.preprocessing import scale

from benchmarks.common import quiet, report
from benchmarks.rivals import RIVALS, hdbscan
from dlsddr import LSDDR, LSDRF, LSLDGC, baselines, datasets, metrics
from dlsddr.core.sample.geometry import unit_vectors
from dlsddr.errors import InputError
from tests import cases, clouds, measures

PEER_ROWS = 5000
# Labels of rows that are left out of a score, by file or by folder.
UNLABELLED = {
    "shapes-hard": 0,
    "cyto_flowsom": "Unlabeled",
    "cyto_samusik_2000": -1,
    "indian_pines": 0,
}
MOLECULES = "smlm_nieves_molecules"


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


def our_labels(X: np.ndarray, seed: int) -> np.ndarray:
    return LSLDGC(random_state=seed).fit_predict(X)


def score_files(folder: Path, seeds: int, rivals: dict[str, Any]) -> pd.DataFrame:
    rows, is_shape = {}, folder.name.startswith("shapes")
    for name, X, truth in labelled_files(folder):
        row: dict[str, float] = {"classes": truth.max() + 1}
        fits = [LSLDGC(random_state=seed).fit(X) for seed in range(seeds)]
        given = [fit.cut(n_clusters=truth.max() + 1) for fit in fits]
        row["found"] = np.median([fit.n_clusters_ for fit in fits])
        row["ours"] = np.mean([score(truth, fit.labels_) for fit in fits])
        row["given K"] = np.mean([score(truth, fit.labels_) for fit in given])
        row["ours, twins"] = measures.twin_agreement(measures.twin_labels(X, our_labels))
        some = np.random.default_rng(0).permutation(len(X))[:PEER_ROWS]
        X, truth = X[some], truth[some]
        for rival, run in rivals.items():  # the paper's preset scales the columns itself
            given = X if is_shape or rival == "paper" else scale(X)
            with suppress(InputError):  # the paper's preset refuses a wide table
                twins = measures.twin_labels(given, lambda rows, _: run(rows))
                row[rival] = score(truth, run(given))
                row[f"{rival}, twins"] = measures.twin_agreement(twins)
        rows[name] = row
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.drop(columns=["found", "classes"]).mean(skipna=False)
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


def score_members(folder: Path) -> pd.DataFrame:
    """F1 of the largest cluster against the members of a star cluster in its field."""
    table = pd.read_csv(next(folder.glob("gaia_ophiuchus.csv*")))
    X, rows = table[["ra", "dec", "parallax", "pmra", "pmdec"]].to_numpy(), {}
    for seed in range(8):
        labels = LSLDGC(cluster_all=False, random_state=seed).fit_predict(X)
        scores = (f1_score(table["label"] > 0, found) for found in (labels == 0, labels >= 0))
        rows[f"seed {seed}"] = dict(zip(["largest", "all clusters"], scores, strict=True))
    return pd.DataFrame(rows).T


def score_meteors(folder: Path) -> pd.DataFrame:
    """Three showers and the sporadic meteors, by radiant and speed."""
    table = pd.read_csv(next(folder.glob("meteors.csv*")))
    X = np.c_[(table.longitude - table.solar_longitude) % 360, table.latitude, table.speed]
    truth = pd.Categorical(table.shower, ["...", "GEM", "COM", "MON"]).codes
    fits = (LSLDGC(cluster_all=False, period=[360, None, None], random_state=s) for s in range(5))
    return pd.DataFrame({"ARI": [score(truth, fit.fit_predict(X)) for fit in fits]})


def score_fires(folder: Path) -> pd.DataFrame:
    """Fires in the United States at a bandwidth: the twins, and clusters with a gap of 50 km."""
    table = pd.read_parquet(folder / "modis_2022_04.parquet")
    table = table[table.longitude.between(-125, -66) & table.latitude.between(24, 50)]
    X, twins = table[["longitude", "latitude"]].to_numpy(float), np.full((3, len(table)), -2)
    for seed, rows in measures.twins(np.arange(len(X))):
        model = LSLDGC(bandwidth=0.03, cluster_all=False, geometry="sphere", random_state=seed)
        twins[seed, rows] = model.fit_predict(X[rows])
    places = 6371 * unit_vectors(X)
    members = (places[labels == k] for labels in twins for k in range(labels.max() + 1))
    broken = sum(len(own) > 1 and linkage(own)[-1, 2] > 50 for own in members)
    row = {"clusters": twins.max() + 1, "twins": measures.twin_agreement(twins), "broken": broken}
    return pd.DataFrame(row, ["MODIS"])


def score_further_columns(data: Path) -> pd.DataFrame:
    """The twins of places on the sphere that have a time, or a parallax and a motion."""
    stars = pd.read_csv(next(data.glob("*/gaia_ngc103.csv*")))
    stars = stars[["RA_ICRS", "DE_ICRS", "Plx", "pmRA", "pmDE"]]
    fires = pd.read_parquet(data / "samples/modis_2022_04.parquet")
    fires, rows = fires[["longitude", "latitude", "time"]], {}
    for name, (table, settings) in {
        "gaia_ngc103": (stars, {"cluster_all": False}),
        "MODIS": (fires, {}),
        "MODIS, with a bandwidth": (fires, {"bandwidth": [0.05, 0.05, "1d"]}),
    }.items():
        twins = np.full((2, len(table)), -2)
        for seed, own in measures.twins(np.arange(len(table)), 2):
            model = LSLDGC(geometry="sphere", random_state=seed, **settings)
            twins[seed, own] = model.fit_predict(table.iloc[own])
        rows[name] = {"clusters": twins.max() + 1, "twins": measures.twin_agreement(twins)}
    return pd.DataFrame(rows).T


def score_grounds(seeds: int) -> pd.DataFrame:
    """Clusters on uneven ground, with that as one more class."""
    rows = {}
    for case in cases.GROUND_CASES:
        draws = [case(np.random.default_rng(seed)) for seed in range(seeds)]
        fit = LSLDGC(cluster_all=False, random_state=0).fit_predict
        scores = [adjusted_rand_score(truth, fit(X)) for X, truth in draws]
        rows[case.__name__] = {"mean": np.mean(scores), "least": min(scores)}
    return pd.DataFrame(rows).T


def score_nulls(draws: int) -> pd.DataFrame:
    """The share of draws with one cluster, or for pure noise with none."""
    inputs = {name: (make, True) for name, make in clouds.ONE_CLUSTER.items()}
    for size in (1, 2, 3):
        inputs[f"noise, D = {size}"] = lambda n, rng, size=size: rng.random((n, size)), False
    rows: dict[str, dict[str, float]] = {name: {} for name in inputs}
    for (name, (make, cluster_all)), n_rows in product(inputs.items(), (100, 1000, 10_000, 10**6)):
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
            "best SCMS, one way": min(metrics.ridge_error(ridge, truth) for ridge in rivals),
        }
    return pd.DataFrame(rows).T


def score_gradients() -> pd.DataFrame:
    """The root mean square error of the log density's gradient, over its own size."""
    rows: dict[str, dict[str, float]] = {name: {} for name in clouds.SMEARED}
    for (name, density), n_rows in product(clouds.SMEARED.items(), (30_000, 3_000_000)):
        rng = np.random.default_rng(n_rows)
        X = density.draw(n_rows, rng)
        rows[name][f"{n_rows:,}"] = density.error(LSDDR(random_state=0).fit(X).predict, rng)
        slope = partial(clouds.slope, LSLDGC(random_state=0).fit(X).score_samples)
        rows[name][f"{n_rows:,}, slope"] = density.error(slope, rng)
        # Tasks run in this process, so they see that the solve is left out.
        with patch("dlsddr.core.spline.cascade.solve_level", return_value=np.float32(0)):
            anchor = LSDDR(random_state=0).fit(X)
        rows[name][f"{n_rows:,}, anchor alone"] = density.error(anchor.predict, rng)
    return pd.DataFrame(rows).T


def score_touching(seeds: int) -> pd.DataFrame:
    rows: dict[str, dict[str, float]] = {}
    for size, n_rows in product((2, 3, 6, 12), (10_000, 30_000, 100_000, 300_000, 10**6)):
        draws = (
            clouds.touching_blobs(n_rows, size, np.random.default_rng(100 + seed))
            for seed in range(seeds)
        )
        scores = [score(truth, LSLDGC(random_state=0).fit_predict(X)) for X, truth in draws]
        rows.setdefault(f"D = {size}", {})[f"{n_rows:,}"] = np.mean(scores)
    return pd.DataFrame(rows).T


def score_coverage(draws: int) -> pd.DataFrame:
    """How often a nominal 90% region holds the true mode. It may be symmetric or skewed."""
    inputs = {
        "three blobs": (lambda n, rng: clouds.blobs(n, rng)[0], clouds.BLOB_MEANS),
        "Gamma(4)": (lambda n, rng: rng.gamma(4, size=(n, 2)), np.array([[3.0, 3.0]])),
    }
    rows = {}
    for name, (make, modes) in inputs.items():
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
    parser.add_argument("--designs", action="store_true", help="also score the paper's preset")
    parser.add_argument("--only", nargs="+", help="names of the tables to make")
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    parser.add_argument("--peers", nargs="+", choices=RIVALS, default=list(RIVALS))
    options = parser.parse_args()
    rivals = {} if options.alone else {name: RIVALS[name] for name in options.peers}
    if options.designs:
        rivals["paper"] = LSLDGC(preset="paper", random_state=0).fit_predict
    tables = {
        **{
            name: partial(score_files, options.data / name, options.seeds, rivals)
            for name in ("labelled", "fields", "shapes", "shapes-hard")
        },
        "molecules": lambda: score_molecules(options.data / "fields"),
        "members": lambda: score_members(options.data / "spatial"),
        "meteors": lambda: score_meteors(options.data / "spatial"),
        "fires": lambda: score_fires(options.data / "samples"),
        "further-columns": lambda: score_further_columns(options.data),
        "grounds": lambda: score_grounds(5),
        "nulls": lambda: score_nulls(10 * options.seeds),
        "hard-cases": lambda: score_hard_cases(options.seeds),
        "ridges": lambda: score_ridges(4 * options.seeds),
        "gradient": score_gradients,
        "touching": lambda: score_touching(options.seeds),
        "coverage": lambda: score_coverage(20 * options.seeds),
    }
    quiet()
    for name in options.only or tables:
        report(f"accuracy-{name}", tables[name]())


if __name__ == "__main__":
    main()
