"""The graph that finds the modes of any density, which it holds once."""

from functools import partial

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.catalogue.footprint import WorkingFootprint
from dlsddr.core.jit import Array, concatenate
from dlsddr.core.modes import basins, saddles
from dlsddr.core.modes.basins import Climbs, Watershed
from dlsddr.core.modes.merge_tree import merge_tree, peaks_of_parts
from dlsddr.core.modes.saddles import Saddles
from dlsddr.core.modes.tree import Tree
from dlsddr.core.sample.observations import Observations
from dlsddr.engine.graph import Graph

_TASKS, _FEWEST_POINTS, _MOST_POINTS = 32, 2**13, 2**17


def task_size(count: int) -> int:
    return int(np.clip(count // _TASKS, _FEWEST_POINTS, _MOST_POINTS))


def find_modes(
    fit: Fit,
    observed: Observations,
    bounds: Array,
    max_iter: int,
    min_size: float,
    footprint: WorkingFootprint | None = None,
) -> tuple[Tree, Array, int]:
    """Climb from every site, find the saddles, and join them in a tree.

    ``observed`` is a sample of the rows, and ``bounds`` (2, D) their working range. Also return the
    peak of each part of the field, and the longest climb.
    """
    graph, count = Graph(), len(fit.sites.weights)
    model, most = graph.hold("model", fit), task_size(count)
    climb, region = partial(_climb, max_iter, bounds), graph.hold("footprint", footprint)
    climbs = graph.spread("climb-sites", climb, count, most, model, region)
    watershed = graph.call("basins", _gather_basins, model, *climbs)
    found = graph.spread("saddles", saddles.between_sites, count, most, model, watershed)
    pairs = graph.call("neighbours", partial(saddles.neighbouring_peaks, fit.space), watershed)
    found += [
        graph.call(
            "saddles", saddles.between_peaks, model, watershed, pairs, slice(at, None, len(found))
        )
        for at in range(len(found))
    ]
    join = partial(_join_basins, observed, min_size)
    highest = graph.reduce("merge-saddles", saddles.spanning_saddles, found)
    tree = graph.call("merge-tree", join, model, watershed, highest)
    joined, steps = graph.run([tree, graph.call("basins", _longest, *climbs)], "modes")
    return *joined, steps


def _climb(
    max_iter: int, bounds: Array, fit: Fit, footprint: WorkingFootprint | None, which: slice
) -> Climbs:
    pull_in = footprint.pull_in if footprint else None
    return basins.climb_sites(fit, which, max_iter=max_iter, bounds=bounds, pull_in=pull_in)


def _gather_basins(fit: Fit, *climbs: Climbs) -> Watershed:
    return basins.gather_basins(fit.sites.weights, concatenate(climbs))


def _longest(*climbs: Climbs) -> int:
    return max(int(some.steps.max()) for some in climbs)


def _join_basins(
    observed: Observations, min_size: float, fit: Fit, watershed: Watershed, found: Saddles
) -> tuple[Tree, Array]:
    return peaks_of_parts(merge_tree(fit, watershed, found, observed, min_size), fit, watershed)
