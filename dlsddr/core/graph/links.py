"""The graph of nearest neighbours, and its sums over groups of rows."""

import numpy as np
from scipy.sparse import csr_array

from dlsddr.core.jit import Array

NEIGHBOURS = 30
# A link's weight falls by a factor e over so many ranks, so that a group of few rows holds its own.
_FADING = 12.0


def link_rows(neighbours: Array) -> csr_array:
    """Return the symmetric weights (n, n) from each row's ``neighbours`` (n, k), nearest first."""
    count, each = neighbours.shape
    weights = np.tile(np.exp(-np.arange(each) / _FADING), count)
    links = csr_array((weights, neighbours.ravel(), each * np.arange(count + 1)), (count, count))
    links = csr_array(links + links.T)
    # Sums of links are then Kish's effective numbers, which are Poisson counts near enough.
    return links * (links.data.sum() / (links.data @ links.data))


def members(groups: Array, count: int) -> csr_array:
    """Return the matrix (n, count) that adds up the rows of each of their ``groups`` (n,)."""
    shape = len(groups), count
    return csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)), shape)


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
