"""Join Gaussians, in up to three columns, that too few rows tell apart.

Windows overlap, so most of their pieces are light, or much like their neighbours. Two become one
with the same weight, mean and covariance, if that can lose only a little log-likelihood. The bound
is Runnalls's: what is lost in saying which of the two a row came from, but not where it lies.
"""

import numpy as np

from dlsddr.core.jit import Array, inlined, kernel, log, plain, take
from dlsddr.core.local.pieces import Gaussians
from dlsddr.core.local.tree import LEAF, plant_tree

_MOST_LOSS = 3.0
_ROUNDS = 5


def merge_gaussians(given: Gaussians) -> Gaussians:
    """Merge within the leaves of a tree, which each round plants anew."""
    for turn in range(_ROUNDS if len(given.weights) else 0):
        spreads = np.sqrt(np.einsum("kaa->ka", given.covariances))
        order, _ = plant_tree(np.hstack([given.means, spreads]))
        given = Gaussians(*map(plain, take(given, order)))
        _merge_groups(*given, LEAF * (1 + turn % 2), _MOST_LOSS)
        given = take(given, given.weights > 0)
    return given


@inlined
def _pooled(
    weights: Array, means: Array, covariances: Array, i: int, j: int, a: int, b: int
) -> float:
    if a >= means.shape[1]:
        return 1.0 if a == b else 0.0
    share = weights[j] / (weights[i] + weights[j])
    between = (1 - share) * (means[i, a] - means[j, a]) * (means[i, b] - means[j, b])
    return covariances[i, a, b] + share * (covariances[j, a, b] - covariances[i, a, b] + between)


@inlined
def _log_volume(weights: Array, means: Array, covariances: Array, i: int, j: int) -> float:
    """Return half the log determinant of the pooled covariance."""
    xx = _pooled(weights, means, covariances, i, j, 0, 0)
    xy = _pooled(weights, means, covariances, i, j, 1, 0)
    xz = _pooled(weights, means, covariances, i, j, 2, 0)
    yy = _pooled(weights, means, covariances, i, j, 1, 1) - xy * xy / xx
    yz = _pooled(weights, means, covariances, i, j, 2, 1) - xy * xz / xx
    zz = _pooled(weights, means, covariances, i, j, 2, 2) - xz * xz / xx - yz * yz / yy
    # Rounding can leave nothing of two narrow pieces that lie far apart on a slant.
    return 0.5 * log(xx * yy * zz) if min(yy, zz) > 0 else 1e200


@kernel
def _merge_groups(
    weights: Array, means: Array, covariances: Array, group: int, most: float
) -> None:
    """Merge the cheapest pair of each group, again and again. Those merged away get no weight."""
    size, own, costs = means.shape[1], np.empty(group), np.empty((group, group))
    for start in range(0, len(weights), group):
        count = min(group, len(weights) - start)
        for i in range(count):
            own[i] = weights[start + i] * _log_volume(
                weights, means, covariances, start + i, start + i
            )
        changed = -1
        while True:
            least, first, second = most, -1, -1
            for i in range(count):
                for j in range(i if weights[start + i] else 0):
                    if weights[start + j] and (changed < 0 or changed in (i, j)):
                        pooled = _log_volume(weights, means, covariances, start + i, start + j)
                        costs[i, j] = (
                            (weights[start + i] + weights[start + j]) * pooled - own[i] - own[j]
                        )
                    if costs[i, j] < least and weights[start + j]:
                        least, first, second = costs[i, j], start + i, start + j
            if first < 0:
                break
            for a in range(size):
                for b in range(a + 1):
                    value = _pooled(weights, means, covariances, first, second, a, b)
                    covariances[first, a, b] = covariances[first, b, a] = value
            weights[first] += weights[second]
            for a in range(size):
                means[first, a] += (
                    (means[second, a] - means[first, a]) * weights[second] / weights[first]
                )
            weights[second], changed = 0.0, first - start
            own[changed] = weights[first] * _log_volume(weights, means, covariances, first, first)
