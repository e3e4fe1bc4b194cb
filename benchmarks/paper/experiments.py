"""What is run on what."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.paper import methods, samples, scores
from benchmarks.paper.samples import Case, Sample


class Experiment(NamedTuple):
    title: str
    cases: list[Case]
    draw: Callable[[Case, Path, np.random.Generator], Sample]
    methods: dict[str, methods.Method]
    score: Callable[[NDArray, Sample], scores.Scores]
    measures: tuple[str, ...]  # the scores to report
    sweeps: tuple[str, ...] = ()  # the fields of a case to plot them against


# (D, n): first D varies at the paper's n, then n varies.
_CLUSTER_SIZES = [(2, 600), (4, 600), (6, 600), (8, 600), (10, 600), (10, 200), (10, 1200)]
_RIDGE_SIZES = [(2, 1000), (4, 1000), (6, 1000), (2, 250), (2, 500), (2, 2000)]
_CURVES = ("circle", "spiral", "sine", "parabola")

EXPERIMENTS = {
    "table1": Experiment(
        "Table 1: clustering of labelled data",
        [
            Case("banknote", 4, 100),
            Case("olive", 8, 200),
            Case("vowel", 10, 110),
            Case("satimage", 36, 120),
        ],
        samples.labelled,
        methods.both_updates()
        | methods.MEAN_SHIFTS
        | {"SC": methods.spectral, "KM": methods.k_means, "default": methods.default_clusters},
        scores.clustering,
        ("ari", "clusters"),
    ),
    "clusters": Experiment(
        "Clustering against columns and rows",
        [Case(name, *size) for name in samples.MIXTURES for size in _CLUSTER_SIZES],
        samples.mixture,
        # The paper standardises its real data only.
        methods.both_updates(standardize=False)
        | methods.MEAN_SHIFTS
        | {"MS_NR as printed": methods.mean_shift_as_printed, "default": methods.default_clusters},
        scores.clustering,
        ("ari",),
        ("n_features", "n_rows"),
    ),
    "blobs": Experiment(
        "Three blobs, as drawn and standardised",
        [Case("three blobs", size, 2000) for size in (2, 6, 8, 10)],
        samples.mixture,
        methods.both_updates(standardize=False)
        | {f"{name}, standardised": method for name, method in methods.both_updates().items()}
        | {"default": methods.default_clusters},
        scores.clustering,
        ("ari",),
    ),
    "centres": Experiment(
        "Accuracy and time against centres",
        [Case("three blobs", 5, 500, count) for count in (5, 10, 20, 50, 100, 200, 500)],
        samples.mixture,
        {"LSLDGC": methods.lsldgc(standardize=False), "default": methods.default_clusters},
        scores.clustering,
        ("ari", "cpu_seconds"),
        ("n_centers",),
    ),
    "ridges": Experiment(
        "Ridge error against columns and rows",
        [Case(name, *size) for name in _CURVES for size in _RIDGE_SIZES],
        samples.curve,
        {
            "LSDRF": methods.lsdrf(),
            "SCMS_LS": methods.scms("least_squares"),
            "SCMS_CR": methods.scms("coverage_risk"),
            "default": methods.default_ridges,
        },
        scores.ridge_distance,
        ("error", "two_way_error"),
        ("n_features", "n_rows"),
    ),
    "table2": Experiment(
        "Table 2: ridges of earthquakes and galaxies",
        [
            Case("Madrid 1", 2, 500, 500),
            Case("Shapley 1", 3, 500, 500),
            Case("Shapley 2", 3, 200, 200),
            Case("Shapley 3", 3, 150, 150),
        ],
        samples.region,
        {
            "LSDRF": methods.lsdrf(fold_average="median"),
            "SCMS_LS": methods.scms("adaptive"),
            "SCMS_CR": methods.scms("coverage_risk", min_factor=10**-0.3),
            "default": methods.default_ridges,
        },
        scores.ridge_height,
        ("L_NR", "L_LS"),
    ),
}
