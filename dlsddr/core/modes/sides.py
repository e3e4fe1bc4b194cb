"""What lies on the two sides of each saddle, when basins are joined from the top down."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, compiled, plain
from dlsddr.core.modes.basins import Watershed
from dlsddr.core.modes.tree import root


class Sides(NamedTuple):
    """Each has the shape (E, 2)."""

    sizes: Array  # the weight of all its basins
    tops: Array  # the log density of its highest peak
    masses: Array  # the weight of its sites that stand above the saddle ...
    means: Array  # ... and by how much they do


def sides_at(watershed: Watershed, heights: Array, pairs: Array, levels: Array) -> Sides:
    """Join the ``pairs`` (E, 2) of basins at their ``levels``. The sites have the ``heights``."""
    sites = plain(watershed.basins, np.int32), plain(heights), plain(watershed.weights)
    basins = np.c_[watershed.sizes, watershed.peaks.heights, np.zeros((len(watershed.sizes), 2))]
    order = np.argsort(-levels, kind="stable")
    sizes, tops, masses, sums = _gather(
        np.argsort(-heights), *sites, plain(basins), plain(pairs, int), plain(levels), order
    )
    return Sides(sizes, tops, masses, sums / (masses + 1e-300) - levels[:, None])


@compiled
def _gather(
    down: Array,
    basins: Array,
    heights: Array,
    weights: Array,
    totals: Array,
    pairs: Array,
    levels: Array,
    order: Array,
) -> Array:
    branches, passed, found = np.arange(len(totals)), 0, np.empty((4, len(pairs), 2))
    for e in order:
        while passed < len(down) and heights[down[passed]] > levels[e]:
            site = down[passed]
            branch = root(branches, basins[site])
            totals[branch, 2] += weights[site]
            totals[branch, 3] += weights[site] * heights[site]
            passed += 1
        one, two = root(branches, pairs[e, 0]), root(branches, pairs[e, 1])
        branches[two] = one
        for k in range(4):
            first, second = totals[one, k], totals[two, k]
            found[k, e, 0], found[k, e, 1] = first, second
            totals[one, k] = max(first, second) if k == 1 else first + second
    return found
