"""The graph of nearest neighbours, and its sums over groups of rows."""

import numpy as np
from scipy.sparse import csr_array, diags_array

from dlsddr.core.jit import Array
from dlsddr.core.sample.neighbours import Neighbours

#: Set by trial on `benchmarks.wide`. More neighbours are steadier, and join small clusters.
NEIGHBOURS = 30
# The sum of a row's weights to those. So a group of a dozen rows, or even fewer, holds its own.
_TOTAL_WEIGHT = 11.0
# The worth of a link that is not returned. With more, outliers join the large clusters.
_ONE_WAY = 0.5
# Newton's steps for a kernel's width, and the most by which its logarithm falls to the last link.
_NEWTON_STEPS, _STEEPEST = 8, 20


def link_rows(neighbours: Neighbours) -> csr_array:
    """Return the symmetric weights (n, n) of a Gaussian kernel whose width suits each row.

    As in UMAP, the nearest neighbour has the weight 1, and all have a fixed sum.
    """
    (count, each), lags = neighbours.rows.shape, neighbours.lags
    lags = lags / (lags[:, -1:] + np.float32(1e-30))
    rates = np.zeros((count, 1), np.float32)
    for _ in range(_NEWTON_STEPS):  # Newton's method, from below
        weights = np.exp(-rates * lags)
        totals, slopes = (of.sum(axis=1, keepdims=True) for of in (weights, weights * lags))
        steps = np.log(totals / _TOTAL_WEIGHT) * totals / (slopes + 1e-9)
        rates = np.minimum(rates + steps, _STEEPEST)
    parts = weights.ravel().astype(np.float64), neighbours.rows.ravel(), each * np.arange(count + 1)
    links = csr_array(parts, (count, count))
    mutual = (links * links.T).sqrt()
    links = csr_array(_ONE_WAY * (links + links.T) / 2 + (1 - _ONE_WAY) * mutual)
    factors = diags_array(links.sum(axis=1) ** -0.5)  # or a few hubs would hold most links
    links = csr_array(factors @ links @ factors)
    # Sums of links are then Kish's effective numbers, which are Poisson counts near enough.
    return links * (links.data.sum() / (links.data @ links.data))


def members(groups: Array, count: int) -> csr_array:
    """Return the matrix (n, count) that adds up the rows of each of their ``groups`` (n,)."""
    shape = len(groups), count
    return csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), shape)


def group_means(points: Array, weights: Array, groups: Array) -> Array:
    """Return the weighted mean of the ``points`` (n, R) in each of their ``groups`` (n,)."""
    shares = weights / np.bincount(groups, weights)[groups]
    return (
        members(groups, groups.max() + 1).multiply(shares[:, None]).T.astype(points.dtype) @ points
    )


def links_between(links: csr_array, groups: Array, count: int) -> csr_array:
    """Return the weights (count, count) between and within the rows' ``groups`` (n,)."""
    to_groups = csr_array((links.data, groups[links.indices], links.indptr), (len(groups), count))
    return csr_array(members(groups, count).T) @ to_groups


def links_within(links: csr_array, groups: Array) -> csr_array:
    """Drop the links between the rows' ``groups`` (n,)."""
    kept = np.flatnonzero(np.repeat(groups, np.diff(links.indptr)) == groups[links.indices])
    parts = links.data[kept], links.indices[kept], np.searchsorted(kept, links.indptr)
    return csr_array(parts, links.shape)


def disjoint_pairs(pairs: Array) -> Array:
    """Choose among ``pairs`` (E, 2), in order, some that share no group and are one's first."""
    firsts = np.full(pairs.max() + 1, len(pairs))
    np.minimum.at(firsts, pairs.ravel(), np.arange(pairs.size) // 2)
    is_taken, chosen = [False] * len(firsts), []
    firsts = np.unique(firsts[firsts < len(pairs)])
    for position, (one, two) in zip(firsts.tolist(), pairs[firsts].tolist(), strict=True):
        if not (is_taken[one] or is_taken[two]):
            is_taken[one] = is_taken[two] = True
            chosen.append(position)
    return np.array(chosen, int)
