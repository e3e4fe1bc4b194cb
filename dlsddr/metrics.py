"""Measures of an estimated ridge. All work in memory."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from dlsddr.baselines._bandwidths import normal_reference
from dlsddr.baselines._checks import check_bandwidth
from dlsddr.baselines._kde import Floats, KernelDensity
from dlsddr.errors import InputError

__all__ = ["held_out_log_density", "ridge_error", "two_way_ridge_error"]


def ridge_error(ridge: ArrayLike, truth: ArrayLike) -> float:
    """The paper's error: the mean distance from a ridge point to the nearest true point.

    It does not see gaps. A ridge shrunk to one true point scores 0.

    Parameters
    ----------
    ridge : array of shape (n, D)
        The estimate. Rows with NaN, which mean no answer, are left out: report their share too.
    truth : array of shape (m, D)
        Points of the true curve, much closer to each other than the error to be measured.

    Returns
    -------
    float
        In the input's units. Lower is better.

    Examples
    --------
    >>> ridge_error([[0, 0.5], [np.nan, np.nan]], [[0, 0], [1, 0]])
    0.5
    """
    return _mean_distance(*_answers_and_reference(ridge, truth, "truth"))


def two_way_ridge_error(ridge: ArrayLike, truth: ArrayLike) -> float:
    """The mean of :func:`ridge_error` and its reverse, so that gaps in the ridge count.

    The reverse includes the spacing of the ridge points, so compare estimates of equal size.

    Parameters
    ----------
    ridge, truth
        As in :func:`ridge_error`.

    Returns
    -------
    float
        In the input's units. Lower is better.

    Examples
    --------
    >>> two_way_ridge_error([[0, 0]], [[0, 0], [1, 0]])
    0.25
    """
    answers, reference = _answers_and_reference(ridge, truth, "truth")
    return (_mean_distance(answers, reference) + _mean_distance(reference, answers)) / 2


def held_out_log_density(
    ridge: ArrayLike, X: ArrayLike, *, bandwidth: str | float = "normal_reference"
) -> float:
    """The paper's score L: the mean log of a Gaussian kernel density estimate on the ridge.

    It needs no true curve, but a ridge shrunk to the highest mode scores best.

    Parameters
    ----------
    ridge : array of shape (n, D)
        The estimate. Rows with NaN, which mean no answer, are left out.
    X : array of shape (m, D)
        The kernels' centres. The paper finds the ridge from a subsample and passes all rows here,
        the subsample included.
    bandwidth : "normal_reference" or float, default "normal_reference"
        The kernel's standard deviation, or the rule of :class:`dlsddr.baselines.MeanShift`. The
        paper does not give its own, and scores compare only at the same bandwidth.

    Returns
    -------
    float
        Higher is better.

    Examples
    --------
    >>> round(held_out_log_density([[0, 0]], [[0, 0]], bandwidth=1.0), 3)  # -log(2 pi)
    -1.838
    """
    check_bandwidth(bandwidth, ("normal_reference",))
    answers, centers = _answers_and_reference(ridge, X, "X")
    width = normal_reference(centers) if isinstance(bandwidth, str) else bandwidth
    return float(KernelDensity(centers, width).log_density(answers).mean())


def _mean_distance(points: Floats, targets: Floats) -> float:
    return float(KDTree(targets).query(points)[0].mean())


def _answers_and_reference(
    ridge: ArrayLike, reference: ArrayLike, name: str
) -> tuple[Floats, Floats]:
    answers, others = _complete_rows(ridge, "ridge"), _complete_rows(reference, name)
    if answers.shape[1] != others.shape[1]:
        raise InputError(
            f"ridge has {answers.shape[1]} columns and {name} has {others.shape[1]}: "
            "give both the same columns."
        )
    return answers, others


def _complete_rows(values: ArrayLike, name: str) -> Floats:
    try:
        points = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a table of numbers: give a numeric array.") from None
    if points.ndim != 2:
        raise InputError(f"{name} has shape {points.shape}: give one row for each point.")
    if np.isinf(points).any():
        raise InputError(f"{name} has an infinite value: mark rows to leave out with NaN.")
    points = points[~np.isnan(points).any(axis=1)]
    if not points.size:
        raise InputError(f"{name} has no row without NaN: give at least one complete point.")
    return points
