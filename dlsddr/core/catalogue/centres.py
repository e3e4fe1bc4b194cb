"""How a cluster's rows lie about its mode: how far, and which of them is the most typical."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.catalogue.metric import Metric
from dlsddr.core.jit import Array, concatenate

# The values of a batch whose temporaries stay small beside the block.
_BATCH_VALUES = 2**18


class Centred(NamedTuple):
    """Sums over the rows of some cells, such as clusters. All have the shape (m,)."""

    cells: Array
    squares: Array  # of the distances to the mode, weighted
    # The typical row has the least outlier score, then the least distance, then the least number.
    scores: Array
    distances: Array
    rows: Array


def distances_to_modes(metric: Metric, modes: Array, labels: Array, points: Array) -> Array:
    """Return that of each of the ``points`` (n, D) to the mode that its label names."""
    places, space, distances = metric.embed(modes), metric.space, np.empty(len(points))
    for start in range(0, len(points), step := _BATCH_VALUES // points.shape[1] + 1):
        some = slice(start, start + step)
        ways = space.between(places.take(labels[some], axis=0), metric.embed(points[some]))
        distances[some] = metric.lengths(ways)
    return distances


def merge_centred(*parts: Centred) -> Centred:
    """Make one entry of each cell. A part may have one for each row."""
    cells, squares, *keys = concatenate(parts) if parts[1:] else parts[0]
    if len(cells) > cells.max(initial=0):  # a table is quicker than a sort
        is_used = np.bincount(cells) > 0
        distinct, own = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[cells]
    else:
        distinct, own = np.unique(cells, return_inverse=True)
    sums, best, left = np.bincount(own, squares, len(distinct)), [], np.arange(len(own))
    for key in keys:
        least = np.full(len(distinct), key.max(initial=0), key.dtype)
        np.minimum.at(least, own[left], key[left])
        left = left[key[left] == least[own[left]]]
        best.append(least)
    return Centred(distinct, sums, *best)
