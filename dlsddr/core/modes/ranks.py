"""How far out in its cluster each row lies: the share of the cluster that is denser."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from dlsddr.core.jit import Array

# The quantiles that each peak keeps, and that all do unless each has the fewest. More give finer
# scores, and a larger model.
_FEWEST_QUANTILES, _MOST_QUANTILES, _ALL_QUANTILES = 4, 128, 2**18
# In log density, for a cluster whose rows are all as high.
_LEAST_SPREAD = 1e-3


def gaussian_quantiles(tops: Array, size: int) -> Array:
    """Return even quantiles (T, Q) of the heights of Gaussians' rows in ``size`` columns."""
    count = int(np.clip(_ALL_QUANTILES // len(tops), _FEWEST_QUANTILES, _MOST_QUANTILES))
    return tops[:, None] - gammaincinv(size / 2, (np.arange(count) + 0.5) / count)


def height_quantiles(
    tops: Array, size: int, owners: Array, heights: Array, weights: Array
) -> Array:
    """Return even quantiles (T, Q) of the ``heights`` of each peak's rows, from the highest.

    The rows have ``owners`` and ``weights`` (n,). Each peak also gets one row's worth of a Gaussian
    in ``size`` columns below its ``tops`` (T,), as a sample may have missed it.
    """
    quantiles = gaussian_quantiles(tops, size)
    levels = (np.arange(count := quantiles.shape[1]) + 0.5) / count
    is_seen = (owners >= 0) & (weights > 0) & np.isfinite(heights)
    seen, owners = np.unique(owners[is_seen], return_inverse=True)
    owners = np.r_[owners, np.arange(len(seen)).repeat(count)]
    heights = np.r_[heights[is_seen], quantiles[seen].ravel()]
    weights = np.r_[weights[is_seen], np.full(len(seen) * count, np.median(weights) / count)]
    order, passed = _passed_shares(owners, heights, weights)
    found = passed.searchsorted(np.arange(len(seen))[:, None] + levels)
    firsts = owners[order].searchsorted(np.arange(len(seen) + 1))[:, None]
    quantiles[seen] = heights[order][found.clip(firsts[:-1], firsts[1:] - 1)]
    return quantiles.astype(np.float32)


def _passed_shares(owners: Array, heights: Array, weights: Array) -> tuple[Array, Array]:
    """Order rows by owner and from the highest. Return each one's owner plus the share above it."""
    # One sort of whole numbers takes a fraction of the time of `lexsort`.
    down = np.argsort(-heights)
    order = down[np.sort(owners[down] * np.int64(len(down)) + np.arange(len(down))) % len(down)]
    shares = (weights / np.bincount(owners, weights)[owners])[order]
    return order, np.cumsum(shares) - shares / 2


class Ranking(NamedTuple):
    """The distributions of all clusters' heights, end to end as one rising function."""

    tops: Array  # (C,)
    spreads: Array  # (C,) the mean depth below that
    knots: Array  # a cluster's number, plus a depth that is squeezed to under 1
    shares: Array  # its number, plus the share of its rows above that depth

    def _squeezed(self, labels: Array, heights: Array) -> Array:
        """This is the share itself for a Gaussian in two columns, and near it for most blobs."""
        return labels - np.expm1((heights - self.tops[labels]).clip(max=0) / self.spreads[labels])

    def _above(self, labels: Array, heights: Array) -> Array:
        return np.interp(self._squeezed(labels, heights), self.knots, self.shares) - labels

    def outlier_scores(self, labels: Array, heights: Array, limits: Array | None) -> Array:
        """Return the share of each row's cluster, down to its ``limits`` (C,), that is higher."""
        scores, rows = np.ones(len(labels), np.float32), np.flatnonzero(labels >= 0)
        own = labels[rows]
        whole = 1 if limits is None else self._above(own, limits[own]).clip(1e-9)
        scores[rows] = (self._above(own, heights[rows].astype(np.float64)) / whole).clip(0, 1)
        return scores


@dataclass(frozen=True)
class Ranker:
    """The arguments of `rank_heights`, which is called where rows are first scored."""

    quantiles: Array
    sizes: Array
    labels: Array

    def __getstate__(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if name != "_ranking"}

    @cached_property
    def _ranking(self) -> Ranking:
        return rank_heights(self.quantiles, self.sizes, self.labels)

    def outlier_scores(self, labels: Array, heights: Array, limits: Array | None) -> Array:
        if not len(labels):
            return np.empty(0, np.float32)
        return self._ranking.outlier_scores(labels, heights, limits)


def rank_heights(quantiles: Array, sizes: Array, labels: Array) -> Ranking:
    """Pool the ``quantiles`` (T, Q) of peaks that have these ``sizes`` and ``labels`` (T,)."""
    owners, count = labels.repeat(quantiles.shape[1]), labels.max() + 1
    heights, weights = (
        quantiles.ravel().astype(np.float64),
        (sizes + 1e-9).repeat(quantiles.shape[1]),
    )
    order, shares = _passed_shares(owners, heights, weights)
    owners, heights, names = owners[order], heights[order], np.arange(count + 1.0)
    firsts, totals = owners.searchsorted(names[:-1]), np.bincount(owners, weights[order])
    spreads = (
        heights[firsts] - np.bincount(owners, weights[order] * heights) / totals + _LEAST_SPREAD
    )
    tops = heights[firsts] + spreads / (2 * quantiles.shape[1])
    knots = Ranking(tops, spreads, names, names)._squeezed(owners, heights)
    return Ranking(tops, spreads, np.sort(np.r_[knots, names]), np.sort(np.r_[shares, names]))
