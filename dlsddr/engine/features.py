"""Graphs that find the modes and the curves of any density, which each holds once."""

from functools import partial

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.filaments import crest
from dlsddr.core.filaments.curves import Curves
from dlsddr.core.filaments.network import REACH, build_network
from dlsddr.core.jit import Array, concatenate
from dlsddr.core.modes import basins, saddles
from dlsddr.core.modes.basins import Climbs, Landscape
from dlsddr.core.modes.merge_tree import merge_tree, peaks_of_parts
from dlsddr.core.modes.saddles import Saddles
from dlsddr.core.modes.tree import Tree
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.observations import Observations
from dlsddr.engine.graph import Graph

_TASKS, _FEWEST_POINTS, _MOST_POINTS = 32, 2**13, 2**17


def _task_size(count: int) -> int:
    return int(np.clip(count // _TASKS, _FEWEST_POINTS, _MOST_POINTS))


def find_modes(
    fit: Fit, observed: Observations, bounds: Array, max_iter: int, min_size: float
) -> tuple[Tree, Array, int]:
    """Climb from every site, find the saddles, and join them in a tree.

    ``observed`` is a sample of the rows, and ``bounds`` (2, D) their working range. Also return the
    peak of each part of the field, and the longest climb.
    """
    graph, count = Graph(), len(fit.sites.weights)
    model, most = graph.hold("model", fit), _task_size(count)
    climb = partial(basins.climb_sites, max_iter=max_iter, bounds=bounds)
    climbs = graph.spread("climb-sites", climb, count, most, model)
    land = graph.call("basins", _gather_basins, model, *climbs)
    found = graph.spread("saddles", saddles.between_sites, count, most, model, land)
    pairs = graph.call("neighbours", partial(saddles.neighbouring_peaks, fit.space), land)
    found += [
        graph.call(
            "saddles", saddles.between_peaks, model, land, pairs, slice(at, None, len(found))
        )
        for at in range(len(found))
    ]
    join = partial(_join_basins, observed, min_size)
    tree = graph.call("merge-tree", join, model, land, *found)
    joined, steps = graph.run([tree, graph.call("basins", _longest, *climbs)], "modes")
    return *joined, steps


def _gather_basins(fit: Fit, *climbs: Climbs) -> Landscape:
    return basins.gather_basins(fit.sites.weights, concatenate(climbs))


def _longest(*climbs: Climbs) -> int:
    return max(int(some.steps.max()) for some in climbs)


def _join_basins(
    observed: Observations, min_size: float, fit: Fit, land: Landscape, *found: Saddles
) -> tuple[Tree, Array]:
    return peaks_of_parts(merge_tree(fit, land, concatenate(found), observed, min_size), fit, land)


def find_network(fit: Fit, seeds: Array, max_iter: int, units: Array, least: float) -> Curves:
    """Move the ``seeds`` (n, D) onto the ridge, thin them to nodes, and link and prune those."""
    graph, space, most = Graph(), fit.space, _task_size(len(seeds)) // 4
    model = graph.hold("model", fit._replace(sites=None))  # type: ignore[arg-type]
    found = [
        graph.call("find-nodes", crest.find_nodes, model, seeds[at : at + most], max_iter)
        for at in range(0, len(seeds), most)
    ]
    nodes = graph.call("thin-nodes", partial(_thin_nodes, space), *found)
    pairs = graph.call("neighbours", partial(crest.nearby_pairs, space=space, reach=REACH), nodes)
    links = [
        graph.call("links", crest.measure_links, model, nodes, pairs, part, len(found))
        for part in range(len(found))
    ]
    network = graph.call("network", partial(_network, space, units, least), nodes, *links)
    return graph.run([network], "curves")[0]


def _thin_nodes(space: Space, *parts: crest.Nodes) -> crest.Nodes:
    return crest.thin_nodes(concatenate(parts), space)


def _network(
    space: Space, units: Array, least: float, nodes: crest.Nodes, *links: crest.Links
) -> Curves:
    return build_network(nodes, concatenate(links), space, units, least)
