"""The paper's rules for the bandwidth of a kernel density estimate."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

from dlsddr.baselines._kde import Floats, KernelDensity, exp_below_peak, row_blocks
from dlsddr.errors import InputError

_NEIGHBOR_COUNTS = (4, 8, 16, 32, 64, 128)
_MEDIAN_VALUES = 10_000_000


def normal_reference(points: Floats) -> float:
    """The rule for gradients. The paper prints a variance where its square root belongs."""
    _require_spread(points)
    n_rows, n_features = points.shape
    spread = np.sqrt(points.var(axis=0).mean())
    return float(spread * (4 / ((n_features + 4) * n_rows)) ** (1 / (n_features + 6)))


def least_squares(points: Floats) -> float:
    """The best of ten bandwidths, 10^-1.5 to 1 median distances, by leave-one-out squared error."""
    candidates = np.logspace(-1.5, 0, 10) * _median_distance(points)
    return float(candidates[_least([log_error_terms(points, h, h) for h in candidates])])


def adaptive(points: Floats) -> Floats:
    """Each row's distance to its m-th neighbour, with m chosen by leave-one-out squared error."""
    _require_spread(points)
    counts = [count for count in _NEIGHBOR_COUNTS if count + 1 < len(points)]
    if not counts:
        raise InputError(f"An adaptive bandwidth needs 6 rows, not {len(points)}: give a number.")
    # A row repeated m times would otherwise get a bandwidth of zero.
    floor = KDTree(np.unique(points, axis=0)).query(points, k=[2])[0]
    tree = KDTree(points)
    candidates = [np.maximum(tree.query(points, k=[m + 1, m + 2])[0], floor).T for m in counts]
    return candidates[_least([log_error_terms(points, *pair) for pair in candidates])][0]


def coverage_risk(
    points: Floats,
    factors: Floats,
    rng: np.random.RandomState,
    *,
    ridge_dim: int,
    max_iter: int,
    tol: float,
) -> float:
    """The bandwidth at which the ridges of two random halves lie closest, in mean square."""
    candidates = factors * normal_reference(points)
    halves = np.array_split(points[rng.permutation(len(points))], 2)

    def risk(bandwidth: float) -> float:
        first, second = (
            KernelDensity(half, bandwidth)
            .climb(half, ridge_dim=ridge_dim, max_iter=max_iter, tol=tol)
            .points
            for half in halves
        )
        there, back = KDTree(second).query(first)[0], KDTree(first).query(second)[0]
        return float(np.mean(there**2) + np.mean(back**2)) / 2

    return float(min(candidates, key=risk))


def log_error_terms(
    points: Floats, bandwidth: float | Floats, widened: float | Floats
) -> tuple[float, float]:
    """Give log A and log B, where A - B is the integrated squared error less a constant.

    A is the integral of the squared estimate, and B twice the mean leave-one-out density. A kernel
    takes its ``widened`` bandwidth while a row within its bandwidth is left out, since its m-th
    neighbour is then the next one.
    """
    n_rows, n_features = points.shape
    variance = np.square(bandwidth)

    def log_sum(squared: Floats, variance: Floats) -> float:
        logs = squared / (-2 * variance) - n_features / 2 * np.log(2 * np.pi * variance)
        values, peak = exp_below_peak(logs.reshape(1, -1))
        return float(np.log(values.sum()) + peak[0])

    overlap = left_out = -np.inf
    for rows in row_blocks(n_rows, n_rows):
        squared = cdist(points[rows], points, "sqeuclidean")
        if np.ndim(variance):
            summed = variance[rows, None] + variance
            is_neighbor = squared <= variance * (1 + 1e-9)  # the m-th lies on the boundary
            without = np.where(is_neighbor, np.square(widened), variance)
        else:
            summed, without = 2 * variance, variance
        overlap = np.logaddexp(overlap, log_sum(squared, summed))
        np.fill_diagonal(squared[:, rows], np.inf)
        left_out = np.logaddexp(left_out, log_sum(squared, without))
    return overlap - 2 * np.log(n_rows), left_out + np.log(2 / (n_rows * (n_rows - 1)))


def _least(log_terms: Sequence[tuple[float, float]]) -> int:
    """Where A - B is least, found from logarithms because in many dimensions both overflow."""
    log_a, log_b = np.transpose(log_terms)
    sign = np.where(log_a < log_b, -1, 1)
    with np.errstate(divide="ignore"):
        log_size = np.maximum(log_a, log_b) + np.log(-np.expm1(-np.abs(log_a - log_b)))
    return int(np.lexsort([sign * log_size, sign])[0])


def _median_distance(points: Floats) -> float:
    """The median of |x_ij - x_kj| over columns and pairs of rows, from a bounded sample."""
    n_rows = max(2, int(np.sqrt(2 * _MEDIAN_VALUES / points.shape[1])))
    sample = points[np.random.default_rng(0).permutation(len(points))[:n_rows]]
    median = float(np.median([pdist(column[:, None], "cityblock") for column in sample.T]))
    if median == 0:
        raise InputError("Most values are tied, so no bandwidth can be chosen: give a number.")
    return median


def _require_spread(points: Floats) -> None:
    if not np.ptp(points, axis=0).any():
        raise InputError("All rows are equal, so no bandwidth can be chosen: give a number.")
