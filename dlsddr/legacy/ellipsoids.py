"""The ellipsoids within which rows need not climb, and the shares of groups of components."""

import numpy as np

from dlsddr.core.jit import LANES, Array, compiled, exp, plain, plain_parts
from dlsddr.core.mixture.student import Mixture, log_component, squared_distances


@compiled
def _first_ellipsoid(points: Array, mixture: Mixture, limits: Array) -> Array:
    n_points, n_features = points.shape
    found = np.full(n_points, -1, np.int32)
    lanes = np.empty((n_features, LANES))
    offsets, distances = np.empty((n_features + 1, LANES)), np.empty(LANES)
    for start in range(0, n_points, LANES):
        n = min(LANES, n_points - start)
        rows, mine = points[start : start + n], found[start : start + n]
        for i in range(n):
            for a in range(n_features):
                lanes[a, i] = rows[i, a]
        for k in range(len(limits) - 1, -1, -1):
            limit = limits[k]
            if limit > 0:
                squared_distances(
                    lanes, mixture.means[k], mixture.whiteners[k], n, offsets, distances
                )
                for i in range(n):
                    mine[i] = k if distances[i] < limit else mine[i]
    return found


def first_ellipsoid(points: Array, mixture: Mixture, limits: Array) -> Array:
    """Return for each point the first kernel within its squared distance limit, or -1."""
    return _first_ellipsoid(plain(points), plain_parts(mixture), plain(limits))


@compiled
def _group_shares(points: Array, mixture: Mixture, groups: Array, n_groups: int) -> Array:
    n_points, size = points.shape
    shares = np.zeros((n_groups + 1, n_points), np.float32)
    lanes, offsets = np.empty((size, LANES)), np.empty((size + 1, LANES))
    distances, logs = np.empty(LANES), np.empty((len(groups), LANES))
    for start in range(0, n_points, LANES):
        n, top, total = min(LANES, n_points - start), np.full(LANES, -np.inf), np.zeros(LANES)
        for i in range(n):
            for a in range(size):
                lanes[a, i] = points[start + i, a]
        for k in range(len(groups)):
            squared_distances(lanes, mixture.means[k], mixture.whiteners[k], n, offsets, distances)
            log_component(distances, mixture.log_peaks[k], mixture.dof, size, n, logs[k], top)
        for k in range(len(groups)):
            for i in range(n):
                logs[k, i] = exp(logs[k, i] - top[i])
                total[i] += logs[k, i]
        for k in range(len(groups)):
            mine = shares[groups[k], start : start + n]
            for i in range(n):
                mine[i] += logs[k, i] / total[i]
    return shares[:n_groups]


def group_shares(points: Array, mixture: Mixture, groups: Array, n_groups: int) -> Array:
    """Return the share (n_groups, n) of the density at each point that each group of kernels gives.

    ``groups`` (K,) has -1 for none.
    """
    groups = plain(np.where(groups < n_groups, groups, -1), np.int64)
    return _group_shares(plain(points), plain_parts(mixture), groups, int(n_groups))
