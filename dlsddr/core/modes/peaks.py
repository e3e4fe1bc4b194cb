"""Gather the end points of climbs into peaks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, kernel, plain, plain_parts

#: End points this close, in local length scales, are at the same mode.
SAME_MODE = 0.2


class Peaks(NamedTuple):
    """Every place where a climb has ended."""

    places: Array  # (M, D)
    metrics: Array  # (M, D, D) an end point within distance 1 by this metric is at the peak


class Basins(NamedTuple):
    """The peaks, and what climbs to them."""

    peaks: Peaks
    seed_peaks: Array  # (K,) the peak that each of the field's seeds reaches, or -1
    sizes: Array  # (M,) the weight of the rows that reach each peak


class Grouping(NamedTuple):
    """Clusters of the peaks, from a field that has no heights and so no tree."""

    labels: Array  # (M,)
    leaders: Array  # (C,) the peak that stands for each


@kernel
def _match(ends: Array, peaks: Peaks) -> Array:
    found = np.full(len(ends), -1, np.int32)
    places, metrics = peaks
    offset = np.empty(ends.shape[1])
    for i in range(len(ends)):
        best = 1.0
        for m in range(len(places)):
            distance = 0.0
            for a in range(len(offset)):
                offset[a] = ends[i, a] - places[m, a]
            for a in range(len(offset)):
                along = 0.0
                for b in range(a + 1):
                    along += metrics[m, a, b] * offset[b]
                distance += along * along
                if not distance < best:
                    break
            if distance < best:
                found[i], best = m, distance
    return found


def match_peaks(ends: Array, peaks: Peaks) -> Array:
    """Return for each end point its peak, or -1."""
    return _match(plain(ends), plain_parts(peaks))


def collect_peaks(ends: Array, metric_at: Callable[[Array], Array]) -> Peaks:
    """Gather end points (n, D) into peaks, in the order given.

    ``metric_at`` gives the lower-triangular (D, D) metric for a peak at a place.
    """
    places, metrics = [], []
    while len(ends):
        places.append(ends[0])
        metrics.append(metric_at(ends[0]))
        ends = ends[1:][match_peaks(ends[1:], Peaks(ends[:1], metrics[-1][None])) < 0]
    return Peaks(np.array(places), np.array(metrics))
