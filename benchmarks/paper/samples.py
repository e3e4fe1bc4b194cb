"""Draw the rows of one run, as the paper's protocol asks."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dlsddr import datasets
from dlsddr.baselines._bandwidths import least_squares, normal_reference
from dlsddr.baselines._kde import KernelDensity

Floats = NDArray[np.float64]

MIXTURES = {
    "three blobs": datasets.three_blobs,
    "two curves": datasets.two_curves,
    "two curves and a blob": datasets.two_curves_and_blob,
}
_VELOCITIES = {"Shapley 1": (6000, 20000), "Shapley 2": (1500, 6000), "Shapley 3": (6000, 10500)}
_CLUTTER = 1e-3  # of the highest density


class Case(NamedTuple):
    data: str
    n_features: int
    n_rows: int
    n_centers: int = 100


class Sample(NamedTuple):
    points: Floats
    truth: NDArray  # the labels, the noiseless curve, or all rows of the region
    bandwidth: float = np.nan  # for a region, the least-squares choice on all its rows


def mixture(case: Case, folder: Path, rng: np.random.Generator) -> Sample:
    return Sample(*MIXTURES[case.data](case.n_rows, n_features=case.n_features, random_state=rng))


def curve(case: Case, folder: Path, rng: np.random.Generator) -> Sample:
    name, size = case.data, case.n_features
    points = datasets.noisy_curve(name, case.n_rows, n_features=size, random_state=rng)
    return Sample(points, datasets.curve(name, n_features=size))


def labelled(case: Case, folder: Path, rng: np.random.Generator) -> Sample:
    """Take as many rows from each class, except from olive, whose classes are left to chance."""
    table = _read(folder / "labelled" / f"{case.data}.csv")
    labels, classes = pd.factorize(table["label"])
    if case.data == "olive":
        pools = [np.arange(len(table))]
    else:
        pools = [np.flatnonzero(labels == label) for label in range(len(classes))]
    rows = np.concatenate([rng.permutation(pool)[: case.n_rows // len(pools)] for pool in pools])
    return Sample(_standardize(table.drop(columns="label").to_numpy(float)[rows]), labels[rows])


def region(case: Case, folder: Path, rng: np.random.Generator) -> Sample:
    everything, uncluttered, bandwidth = _region(case.data, folder)
    return Sample(rng.permutation(uncluttered)[: case.n_rows], everything, bandwidth)


@cache
def _region(name: str, folder: Path) -> tuple[Floats, Floats, float]:
    points = _galaxies(folder, *_VELOCITIES[name]) if name in _VELOCITIES else _epicentres(folder)
    points = _standardize(points)
    heights = KernelDensity(points, normal_reference(points)).log_density(points)
    return points, points[heights >= heights.max() + np.log(_CLUTTER)], least_squares(points)


def _epicentres(folder: Path) -> Floats:
    table = _read(folder / "spatial" / "new_madrid.csv")
    inside = table["longitude"].between(-90.2, -89.25) & table["latitude"].between(36, 36.8)
    return table.loc[inside, ["longitude", "latitude"]].to_numpy(float)


def _galaxies(folder: Path, slowest: float, fastest: float) -> Floats:
    """Return Cartesian places, with the velocity standing for the distance."""
    table = _read(folder / "spatial" / "shapley.csv")
    table = table[table["V"].between(slowest, fastest)]
    ra, dec = np.radians(table[["RA", "Dec"]].to_numpy(float)).T
    directions = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    return table[["V"]].to_numpy(float) * directions


@cache
def _read(path: Path) -> pd.DataFrame:
    return pd.read_csv(path)


def _standardize(points: Floats) -> Floats:
    return (points - points.mean(axis=0)) / points.std(axis=0)
