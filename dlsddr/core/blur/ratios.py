"""Derivatives of any order of the blurred rows' density, over that density."""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.gaussians.truncated import GaussianSum, unpack
from dlsddr.core.jit import Array
from dlsddr.core.sample.observations import LARGEST_VALUE

# In squared standard deviations. A kernel so much further off than the nearest adds nothing.
_MARGIN = 36.0
# It bounds the memory of a call.
_BATCH_VALUES = 2**22


class _Stored(NamedTuple):
    gaussians: GaussianSum
    indices: Array  # (P, D) how often each column is differentiated


class BlurredRatios(_Stored):
    """The kernels are not cut off here, so the ratios are right in the tails too."""

    def __getstate__(self) -> None:
        """Leave out what is cached, as each worker can make it."""

    def is_whole(self) -> bool:
        """Tell whether untrusted kernels have positive variances, and can be wrapped."""
        with np.errstate(divide="ignore", over="ignore"):
            squares = self.gaussians.space.wrap(self.gaussians.means.T) ** 2
            has_widths = ((self._variances > 0) & (self._variances < np.inf)).all()
        return bool(has_widths and np.isfinite(squares).all())

    @cached_property
    def _index(self) -> KDTree:
        return KDTree(self.gaussians.means.T)

    @cached_property
    def _variances(self) -> Array:
        return 1 / np.linalg.eigvalsh(unpack(self.gaussians, slice(None))[1])[:, 0]

    def at(self, base: None, points: Array) -> Array:
        """Return the ratios (n, P) at ``points`` (n, D)."""
        points, size = (
            self.gaussians.space.wrap(points.clip(-LARGEST_VALUE, LARGEST_VALUE)),
            points.shape[1],
        )
        gaps, closest = self._index.query(points)
        radii = np.sqrt(gaps**2 + _MARGIN * self._variances[closest]) * (1 + 1e-9)
        counts = self._index.query_ball_point(points, radii, return_length=True)
        batches = np.cumsum(counts) * (size**2 + len(self.indices)) // _BATCH_VALUES
        rows = np.split(np.arange(len(points)), np.flatnonzero(np.diff(batches)) + 1)
        return np.vstack([self._sum(points[some], radii[some], counts[some]) for some in rows])

    def _sum(self, points: Array, radii: Array, counts: Array) -> Array:
        near = np.concatenate(self._index.query_ball_point(points, radii))
        (means, precisions), starts = unpack(self.gaussians, near), np.cumsum(counts) - counts
        offsets = means - points.repeat(counts, axis=0)
        slopes = np.einsum("nab,nb->na", precisions, offsets)
        logs = self.gaussians.log_peaks[near] - (slopes * offsets).sum(axis=1) / 2
        shares = np.exp(logs - np.maximum.reduceat(logs, starts).repeat(counts))
        terms = hermite(slopes, precisions, self.indices) * shares
        return (np.add.reduceat(terms, starts, axis=1) / np.add.reduceat(shares, starts)).T


def hermite(slopes: Array, precisions: Array, indices: Array) -> Array:
    """Return derivatives (P, n) of Gaussians over themselves, by Hermite's recurrence.

    ``slopes`` (n, D) are the gradients of their logarithms.
    """

    @cache
    def ratio(axes: tuple[int, ...]) -> Array:
        if not axes:
            return np.ones(len(slopes))
        first, rest = axes[0], axes[1:]
        lower = (
            precisions[:, first, b] * ratio(rest[:k] + rest[k + 1 :]) for k, b in enumerate(rest)
        )
        return slopes[:, first] * ratio(rest) - sum(lower)

    return np.array([ratio(tuple(np.repeat(np.arange(len(j)), j).tolist())) for j in indices])
