"""Subspace constrained mean shift."""

from dataclasses import dataclass
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, check_random_state

from dlsddr.baselines import _bandwidths
from dlsddr.baselines._checks import check_bandwidth, check_points, check_stopping
from dlsddr.baselines._kde import Floats, KernelDensity, warn_if_moving
from dlsddr.errors import InputError


@dataclass(kw_only=True, repr=False, eq=False)
class SCMS(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Subspace constrained mean shift: the ridge of a Gaussian kernel density estimate.

    An iteration costs O(n D^2 + D^3) a point. The columns are not standardised, and every point
    gets an answer: the end points are not checked against the definition of a ridge.

    Parameters
    ----------
    ridge_dim : int, default 1
        Dimension of the ridge (d), below the number of columns.
    bandwidth : {"least_squares", "coverage_risk", "adaptive"} or float, default "least_squares"
        The kernel's standard deviation (h), or the rule for it. "least_squares" is as in
        :class:`MeanShift`. "coverage_risk" takes, of ten values up to the normal reference, the one
        at which the ridges of two random halves of the rows lie closest. "adaptive" gives each row
        the distance to its m-th neighbour, with m from 4, 8, ..., 128 by least squares.
    min_factor : float, default 0.1
        The least candidate of "coverage_risk", over the normal reference. The paper has 0.1 for
        its curves and 10^-0.3 for its real data.
    max_iter : int, default 1000
    tol : float, default 1e-4
        A point stops after a step shorter than this many (median) bandwidths.
    random_state : int, RandomState or None
        Splits the rows for "coverage_risk".

    Attributes
    ----------
    bandwidth_ : float, or ndarray of shape (n,) for "adaptive"

    Examples
    --------
    >>> from dlsddr.datasets import noisy_curve
    >>> X = noisy_curve("circle", 500, random_state=0)
    >>> radii = np.linalg.norm(SCMS(bandwidth=0.2).fit_transform(X), axis=1)
    >>> bool(radii.std() < 0.05)
    True
    """

    ridge_dim: int = 1
    bandwidth: str | float = "least_squares"
    min_factor: float = 0.1
    max_iter: int = 1000
    tol: float = 1e-4
    random_state: int | np.random.RandomState | None = None

    def fit(self, X: ArrayLike, y: None = None) -> Self:
        """Estimate the density of ``X``, of shape (n, D)."""
        check_bandwidth(self.bandwidth, ("least_squares", "coverage_risk", "adaptive"))
        check_stopping(self.max_iter, self.tol)
        if not 0 < self.min_factor <= 1:
            raise InputError(f"min_factor is {self.min_factor!r}: give one above 0 and up to 1.")
        points = check_points(self, X, fitting=True)
        if not isinstance(self.ridge_dim, Integral) or not 0 < self.ridge_dim < points.shape[1]:
            raise InputError(
                f"ridge_dim is {self.ridge_dim!r}: give an integer of 1 or more, "
                f"below n_features = {points.shape[1]}."
            )
        self.bandwidth_ = self._choose_bandwidth(points)
        self._density: KernelDensity = KernelDensity(points, self.bandwidth_)
        return self

    def transform(self, X: ArrayLike) -> Floats:
        """Move ``X``, of shape (m, D), onto the ridge. The result has the same shape."""
        check_is_fitted(self)
        points = check_points(self, X, fitting=False)
        ends = self._density.climb(
            points, ridge_dim=self.ridge_dim, max_iter=self.max_iter, tol=self.tol
        )
        warn_if_moving(ends)
        return ends.points

    def _choose_bandwidth(self, points: Floats) -> float | Floats:
        if self.bandwidth == "least_squares":
            return _bandwidths.least_squares(points)
        if self.bandwidth == "adaptive":
            return _bandwidths.adaptive(points)
        if self.bandwidth == "coverage_risk":
            return _bandwidths.coverage_risk(
                points,
                np.geomspace(self.min_factor, 1, 10),
                check_random_state(self.random_state),
                ridge_dim=self.ridge_dim,
                max_iter=self.max_iter,
                tol=self.tol,
            )
        return float(self.bandwidth)
