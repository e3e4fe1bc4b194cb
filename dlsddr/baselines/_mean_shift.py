"""Mean shift clustering."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator, ClusterMixin

from dlsddr.baselines import _bandwidths
from dlsddr.baselines._checks import check_bandwidth, check_points, check_stopping
from dlsddr.baselines._kde import Floats, KernelDensity, warn_if_moving

_RULES = {
    "least_squares": _bandwidths.least_squares,
    "normal_reference": _bandwidths.normal_reference,
}
_MERGE_RADIUS = 0.1  # in bandwidths


@dataclass(kw_only=True, repr=False, eq=False)
class MeanShift(ClusterMixin, BaseEstimator):
    """Mean shift with a Gaussian kernel. Each row gets the label of the mode that it climbs to.

    An iteration costs O(n^2 D). The columns are not standardised.

    Parameters
    ----------
    bandwidth : {"normal_reference", "least_squares"} or float, default "normal_reference"
        The kernel's standard deviation (h), or the rule for it. "normal_reference" is
        s (4 / ((D + 4) n))^(1 / (D + 6)), where s^2 is the mean variance of the columns.
        "least_squares" takes the least leave-one-out integrated squared error among ten values
        from 10^-1.5 to 1 times the median distance within a column.
    max_iter : int, default 1000
    tol : float, default 1e-4
        A point stops after a step shorter than this many bandwidths.

    Attributes
    ----------
    bandwidth_ : float
    labels_ : ndarray of shape (n,)
        0 is the largest cluster.
    cluster_centers_ : ndarray of shape (n_clusters, D)
    n_iter_ : int
        Iterations of the slowest point.

    Examples
    --------
    >>> MeanShift(bandwidth=1.0).fit([[0.0], [0.5], [9.0], [9.2], [9.4]]).labels_.tolist()
    [1, 1, 0, 0, 0]
    """

    bandwidth: str | float = "normal_reference"
    max_iter: int = 1000
    tol: float = 1e-4

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Cluster ``X``, of shape (n, D)."""
        check_bandwidth(self.bandwidth, tuple(_RULES))
        check_stopping(self.max_iter, self.tol)
        points = check_points(self, X, fitting=True)
        rule = self.bandwidth
        self.bandwidth_ = _RULES[rule](points) if isinstance(rule, str) else float(rule)
        density = KernelDensity(points, self.bandwidth_)
        ends = density.climb(points, ridge_dim=0, max_iter=self.max_iter, tol=self.tol)
        warn_if_moving(ends)
        heights = density.log_density(ends.points)
        leaders = _leaders(ends.points, heights, _MERGE_RADIUS * self.bandwidth_)
        modes, labels, sizes = np.unique(leaders, return_inverse=True, return_counts=True)
        by_size = np.argsort(-sizes, kind="stable")
        self.cluster_centers_ = ends.points[modes[by_size]]
        self.n_iter_ = ends.n_iter
        self.labels_ = np.argsort(by_size)[labels]
        return self


def _leaders(ends: Floats, heights: Floats, radius: float) -> NDArray[np.intp]:
    """From the highest down, each unclaimed end point claims those near it."""
    tree = KDTree(ends)
    leaders = np.full(len(ends), -1)
    for row in np.argsort(-heights, kind="stable"):
        if leaders[row] < 0:
            near = np.array(tree.query_ball_point(ends[row], radius))
            leaders[near[leaders[near] < 0]] = row
    return leaders
