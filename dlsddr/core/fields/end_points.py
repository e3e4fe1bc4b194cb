"""Gather the end points of climbs into peaks."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, kernel, plain, plain_parts


class EndPoints(NamedTuple):
    """Every place where a climb has ended."""

    places: Array  # (M, D)
    metrics: Array  # (M, D, D) an end point within distance 1 by this metric is at the peak


@kernel
def _match(ends: Array, peaks: EndPoints) -> Array:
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


def match_end_points(ends: Array, peaks: EndPoints) -> Array:
    """Return for each end point its peak, or -1."""
    return _match(plain(ends), plain_parts(peaks))


def collect_end_points(ends: Array, radius: float) -> EndPoints:
    """Gather end points (n, D) into peaks of the ``radius``, in the order given."""
    places, metric = [], np.eye(ends.shape[1])[None] / radius
    while len(ends):
        places.append(ends[0])
        ends = ends[1:][match_end_points(ends[1:], EndPoints(ends[:1], metric)) < 0]
    return EndPoints(np.array(places), np.repeat(metric, len(places), axis=0))
