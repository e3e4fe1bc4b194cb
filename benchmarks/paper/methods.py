"""The methods under the paper's names. Each gives labels or ridge points for a sample."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import pdist
from sklearn.cluster import KMeans, SpectralClustering

from benchmarks.paper.samples import Case, Sample
from dlsddr import LSDRF, LSLDGC
from dlsddr.baselines import SCMS, MeanShift
from dlsddr.baselines._bandwidths import normal_reference

Method = Callable[[Sample, Case, int], NDArray]  # the integer is a seed


def lsldgc(**settings: Any) -> Method:
    return lambda sample, case, seed: LSLDGC(
        preset="paper", n_centers=case.n_centers, random_state=seed, **settings
    ).fit_predict(sample.points)


def lsdrf(**settings: Any) -> Method:
    return lambda sample, case, seed: LSDRF(
        preset="paper", n_centers=case.n_centers, random_state=seed, **settings
    ).fit_transform(sample.points)


def default_clusters(sample: Sample, case: Case, seed: int) -> NDArray:
    return LSLDGC(random_state=seed).fit_predict(sample.points)


def default_ridges(sample: Sample, case: Case, seed: int) -> NDArray:
    return LSDRF(random_state=seed).fit_transform(sample.points)


def mean_shift(bandwidth: str) -> Method:
    return lambda sample, case, seed: MeanShift(bandwidth=bandwidth).fit_predict(sample.points)


def mean_shift_as_printed(sample: Sample, case: Case, seed: int) -> NDArray:
    """The paper's normal reference rule has a variance where ours has a standard deviation."""
    spread = np.sqrt(sample.points.var(axis=0).mean())
    return MeanShift(bandwidth=spread * normal_reference(sample.points)).fit_predict(sample.points)


def scms(bandwidth: str, **settings: Any) -> Method:
    return lambda sample, case, seed: SCMS(
        bandwidth=bandwidth, random_state=seed, **settings
    ).fit_transform(sample.points)


def k_means(sample: Sample, case: Case, seed: int) -> NDArray:
    count = len(np.unique(sample.truth))
    return KMeans(count, n_init=10, random_state=seed).fit_predict(sample.points)


def spectral(sample: Sample, case: Case, seed: int) -> NDArray:
    """The paper names no affinity: ours is a Gaussian as wide as the median distance."""
    count, gamma = len(np.unique(sample.truth)), 0.5 / np.median(pdist(sample.points)) ** 2
    return SpectralClustering(count, gamma=gamma, random_state=seed).fit_predict(sample.points)


def both_updates(**settings: Any) -> dict[str, Method]:
    return {"LSLDGC": lsldgc(**settings), "LSLDGC_CW": lsldgc(update="coordinate", **settings)}


MEAN_SHIFTS = {"MS_LS": mean_shift("least_squares"), "MS_NR": mean_shift("normal_reference")}
