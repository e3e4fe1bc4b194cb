"""A sum of very many Gaussians, each cut off smoothly, in a tree that finds the near ones."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from dlsddr.core.jit import Array, plain
from dlsddr.core.pieces.tree import plant_tree
from dlsddr.core.sample.geometry import Space, flat_space

# A piece ends where it leaves out this share of its rows.
_CUT_SHARE = 1e-3


class Gaussians(NamedTuple):
    weights: Array  # (K,)
    means: Array  # (K, D)
    covariances: Array  # (K, D, D)


class Pieces(NamedTuple):
    """The density is in rows for each unit of volume. Neighbours lie side by side."""

    weights: Array  # (K,) rows
    log_peaks: Array  # (K,)
    means: Array  # (D, K)
    precisions: Array  # (D (D + 1) / 2, K) the lower triangle of each inverse covariance, by rows
    boxes: Array  # (2 leaves - 1, 2, D) a node, its first half's nodes, then its second half's
    cutoff: float  # squared distance at which a piece ends
    space: Space


def build_pieces(
    weights: Array, means: Array, covariances: Array, *, space: Space | None = None
) -> tuple[Pieces, Array]:
    """Index Gaussians with ``weights`` (K,), ``means`` (K, D) and ``covariances`` (K, D, D).

    Also return which of them each piece is. Where the ``space`` wraps, one may be several.
    """
    size = means.shape[1]
    cutoff = float(chdtri(size, _CUT_SHARE))
    extents, space = np.sqrt(cutoff * np.einsum("kaa->ka", covariances)), space or flat_space(size)
    means, origins = _images(space.wrap(means), extents, space)
    # Splitting by extent as well as by place keeps wide pieces out of the narrow ones' boxes.
    order, boxes = plant_tree(np.hstack([means, extents[origins]]))
    means, order = plain(means[order].T), origins[order]
    precisions = plain(np.linalg.inv(covariances)[order[:, None], *np.tril_indices(size)].T)
    log_peaks = (np.log(weights) - np.linalg.slogdet(2 * np.pi * covariances)[1] / 2)[order]
    shared = (weights / np.bincount(order))[order]
    return Pieces(shared, log_peaks, means, precisions, boxes, cutoff, space), order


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


def unpack(pieces: Pieces, which: Array | slice) -> tuple[Array, Array]:
    """Return the means (n, D) and the inverse covariances (n, D, D) of some pieces."""
    axes = np.arange(len(pieces.means))
    larger, smaller = np.maximum.outer(axes, axes), np.minimum.outer(axes, axes)
    return pieces.means[:, which].T, pieces.precisions[:, which].T[
        :, larger * (larger + 1) // 2 + smaller
    ]
