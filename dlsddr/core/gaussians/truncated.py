"""A sum of very many Gaussians, each cut off smoothly, in a tree that finds the near ones."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from dlsddr.core.gaussians.boxes import build_hierarchy
from dlsddr.core.jit import Array, plain
from dlsddr.core.sample.geometry import Space, flat_space

# A Gaussian ends where it leaves out this share of its rows. Less has each point meet more of them.
_CUT_SHARE = 1e-3


class Gaussians(NamedTuple):
    weights: Array  # (K,)
    means: Array  # (K, D)
    covariances: Array  # (K, D, D)


class GaussianSum(NamedTuple):
    """The density is in rows for each unit of volume. Neighbours lie side by side."""

    weights: Array  # (K,) rows
    log_peaks: Array  # (K,)
    means: Array  # (D, K)
    precisions: Array  # (D (D + 1) / 2, K) the lower triangle of each inverse covariance, by rows
    boxes: Array  # (2 leaves - 1, 2, D) a node, its first half's nodes, then its second half's
    cutoff: float  # squared distance at which a Gaussian ends
    space: Space


def build_gaussians(
    weights: Array, means: Array, covariances: Array, *, space: Space | None = None
) -> tuple[GaussianSum, Array]:
    """Index Gaussians with ``weights`` (K,), ``means`` (K, D) and ``covariances`` (K, D, D).

    Also return which of them each Gaussian is. Where the ``space`` wraps, one may be several.
    """
    size = means.shape[1]
    cutoff = float(chdtri(size, _CUT_SHARE))
    extents, space = np.sqrt(cutoff * np.einsum("kaa->ka", covariances)), space or flat_space(size)
    means, origins = _images(space.wrap(means), extents, space)
    # Splitting by extent as well as by place keeps wide Gaussians out of the narrow ones' boxes.
    order, boxes = build_hierarchy(np.hstack([means, extents[origins]]))
    means, order = plain(means[order].T), origins[order]
    precisions = plain(np.linalg.inv(covariances)[order[:, None], *np.tril_indices(size)].T)
    log_peaks = (np.log(weights) - np.linalg.slogdet(2 * np.pi * covariances)[1] / 2)[order]
    shared = (weights / np.bincount(order))[order]
    return GaussianSum(shared, log_peaks, means, precisions, boxes, cutoff, space), order


def _images(means: Array, extents: Array, space: Space) -> tuple[Array, Array]:
    """Return the means of all copies, whole periods apart, that reach into the first period."""
    origins = np.arange(len(means))
    for axis in np.flatnonzero(space.periods):
        period = space.periods[axis]
        place, reach = (means[:, axis] - space.lows[axis]) / period, extents[origins, axis] / period
        first, last = (
            np.floor(edge).clip(-2, 2).astype(int) for edge in (place - reach, place + reach)
        )
        source = np.repeat(np.arange(len(means)), last - first + 1)
        means, origins = means[source], origins[source]
        means[:, axis] -= period * (
            first[source] + np.arange(len(source)) - np.searchsorted(source, source)
        )
    return means, origins


def unpack(gaussians: GaussianSum, which: Array | slice) -> tuple[Array, Array]:
    """Return the means (n, D) and the inverse covariances (n, D, D) of some Gaussians."""
    axes = np.arange(len(gaussians.means))
    larger, smaller = np.maximum.outer(axes, axes), np.minimum.outer(axes, axes)
    return gaussians.means[:, which].T, gaussians.precisions[:, which].T[
        :, larger * (larger + 1) // 2 + smaller
    ]
