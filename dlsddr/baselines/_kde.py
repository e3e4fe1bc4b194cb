"""A Gaussian kernel density estimate: its logarithm, and mean shift to its modes or ridges."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dlsddr.errors import DlsddrWarning

Floats = NDArray[np.float64]

_BLOCK_VALUES = 2**17  # 1 MiB, which stays in the cache
_LOG_NEGLIGIBLE = -200.0  # exp slows down many times over where it underflows


class Ends(NamedTuple):
    points: Floats
    n_iter: int
    n_moving: int


def row_blocks(n_rows: int, row_size: int) -> Iterator[slice]:
    step = max(1, _BLOCK_VALUES // row_size)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def exp_below_peak(logs: Floats) -> tuple[Floats, Floats]:
    """Overwrite each row with exp(row - its peak), so that no row sums to zero. Give the peaks."""
    peaks = logs.max(axis=1)
    logs -= peaks[:, None]
    return np.exp(np.maximum(logs, _LOG_NEGLIGIBLE, out=logs), out=logs), peaks


class KernelDensity:
    """One kernel on each row of ``centers``, with one bandwidth for all or one each."""

    def __init__(self, centers: Floats, bandwidth: float | Floats) -> None:
        n_rows, n_features = centers.shape
        # Distances come from dot products, which lose their digits far from the origin.
        self.origin = centers.mean(axis=0)
        self.centers = centers - self.origin
        self.precision = np.broadcast_to(1 / np.square(bandwidth), n_rows).copy()
        self.typical_bandwidth = float(np.median(bandwidth))
        log_height = n_features / 2 * np.log(self.precision / (2 * np.pi)) - np.log(n_rows)
        # The log of a kernel is linear in (x, |x|^2, 1).
        self._log_terms = np.vstack(
            [
                self.centers.T * self.precision,
                -self.precision / 2,
                log_height - self.precision / 2 * (self.centers**2).sum(axis=1),
            ]
        )

    def log_density(self, points: Floats) -> Floats:
        result = np.empty(len(points))
        for rows in row_blocks(len(points), len(self.centers)):
            weights, peaks = self._weights(points[rows] - self.origin)
            result[rows] = np.log(weights.sum(axis=1)) + peaks
        return result

    def climb(self, points: Floats, *, ridge_dim: int, max_iter: int, tol: float) -> Ends:
        """Iterate each point until it stops. A ``ridge_dim`` of 0 seeks modes."""
        points = points - self.origin
        moving = np.arange(len(points))
        row_size = max(len(self.centers), points.shape[1] ** 2)
        terms = self._moment_terms(second=ridge_dim > 0)
        n_iter = 0
        while len(moving) and n_iter < max_iter:
            blocks = row_blocks(len(moving), row_size)
            step = np.vstack([self._step(points[moving[b]], terms, ridge_dim) for b in blocks])
            points[moving] += step
            moving = moving[np.linalg.norm(step, axis=1) >= tol * self.typical_bandwidth]
            n_iter += 1
        return Ends(points + self.origin, n_iter, len(moving))

    def _weights(self, points: Floats) -> tuple[Floats, Floats]:
        lifted = np.column_stack([points, (points**2).sum(axis=1), np.ones(len(points))])
        return exp_below_peak(lifted @ self._log_terms)

    def _moment_terms(self, *, second: bool) -> Floats:
        """What each centre adds to the sums of a step, so that one product gives them all."""
        centers, precision = self.centers, self.precision[:, None]
        terms = [np.ones_like(precision), precision, precision * centers]
        if second:
            outer = _outer(centers, centers).reshape(len(centers), -1)
            terms += [precision**2, precision**2 * centers, precision**2 * outer]
        return np.hstack(terms)

    def _step(self, points: Floats, terms: Floats, ridge_dim: int) -> Floats:
        n_rows, n_features = points.shape
        sums = self._weights(points)[0] @ terms
        precision, pull, mass, first, second = np.hsplit(
            sums[:, 1:] / sums[:, :1], np.cumsum([1, n_features, 1, n_features])
        )
        shift = pull / precision - points
        if not ridge_dim:
            return shift
        gradient = precision * shift
        # The Hessian of the log-density, less a multiple of I that leaves its eigenvectors alone.
        hessian = (
            second.reshape(n_rows, n_features, n_features)
            - _outer(first, points)
            - _outer(points, first - mass * points)
            - _outer(gradient, gradient)
        )
        along = np.linalg.eigh(hessian)[1][:, :, -ridge_dim:]
        return shift - np.einsum("njd,nd->nj", along, np.einsum("njd,nj->nd", along, shift))


def warn_if_moving(ends: Ends) -> None:
    if ends.n_moving:
        warnings.warn(
            f"Of {len(ends.points):,} points, {ends.n_moving:,} ran out of iterations "
            "(raise max_iter).",
            DlsddrWarning,
            stacklevel=3,
        )


def _outer(left: Floats, right: Floats) -> Floats:
    return left[:, :, None] * right[:, None, :]
