"""The order in which clusters join, when every valley between them is significant."""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist, squareform

from dlsddr.core.jit import Array

# These only order the tree. The first is measured on Gaussians: the share of their links that two
# halves of one blob have in common.
_HALVES = 0.25
# That of the nearest two clusters with no link, which must be less than any single link gives.
_UNLINKED = 1e-5


def join_clusters(between: Array, means: Array) -> tuple[Array, Array]:
    """Return the pairs (C - 1, 2) that join all clusters, the closest first, and their gaps.

    ``between`` (C, C) are their links, and ``means`` (C, R) order those that have none. This is
    average linkage. A gap is the log of how much less linked two sides are than a blob's halves.
    """
    if len(means) < 2:
        return np.empty((0, 2), int), np.empty(0)
    volumes, distances = np.sqrt(between.sum(axis=1)), pdist(means, "sqeuclidean") + 1e-12
    shares = squareform(between / np.outer(volumes, volumes), checks=False)
    shares = shares + _UNLINKED * distances.min() / distances
    merges, square = linkage(1 - shares.clip(max=1), "average"), squareform(shares)
    sides, pairs = [[cluster] for cluster in range(len(means))], []
    for one, two in merges[:, :2].astype(int):
        block = square[np.ix_(sides[one], sides[two])]
        row, column = np.unravel_index(block.argmax(), block.shape)
        pairs.append((sides[one][row], sides[two][column]))
        sides.append(sides[one] + sides[two])
    return np.array(pairs), np.log(_HALVES / (1 - merges[:, 2]).clip(1e-15))
