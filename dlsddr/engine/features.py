"""Graphs that find the modes and the curves of a large model, which each holds once."""

from functools import partial

import numpy as np

from dlsddr.core.filaments import crest
from dlsddr.core.filaments.curves import Curves
from dlsddr.core.filaments.network import REACH, build_network
from dlsddr.core.jit import Array, concatenate
from dlsddr.core.local.pieces import Pieces
from dlsddr.core.modes import basins
from dlsddr.core.modes.flood import Landscape, Passes
from dlsddr.core.modes.tree import Tree
from dlsddr.core.sample.geometry import Space
from dlsddr.engine.graph import Graph

_TASKS, _FEWEST_PIECES, _MOST_PIECES = 32, 2048, 65_536


def _task_size(pieces: Pieces) -> int:
    return int(np.clip(len(pieces.weights) // _TASKS, _FEWEST_PIECES, _MOST_PIECES))


def find_modes(pieces: Pieces, max_iter: int, min_size: float) -> tuple[Tree, int]:
    """Climb from every piece, find the passes, and flood them. Also return the longest climb."""
    graph, count, most = Graph(), len(pieces.weights), _task_size(pieces)
    model = graph.hold("model", pieces)
    climbs = graph.spread("climb-pieces", basins.climb_pieces, count, most, model, max_iter)
    land = graph.call("basins", _gather_basins, model, *climbs)
    passes = graph.spread("passes", basins.find_passes, count, most, model, land)
    pairs, n_parts = graph.call("neighbours", basins.neighbouring_peaks, model, land), len(passes)
    passes += [
        graph.call("passes", basins.cross_gaps, model, land, pairs, slice(part, None, n_parts))
        for part in range(n_parts)
    ]
    tree = graph.call("flood", _flood, model, land, min_size, *passes)
    return tuple(graph.run([tree, graph.call("basins", _longest, *climbs)], "modes"))


def _gather_basins(pieces: Pieces, *climbs: basins.Climbs) -> Landscape:
    return basins.gather_basins(pieces.weights, concatenate(climbs))


def _longest(*climbs: basins.Climbs) -> int:
    return max(int(some.steps.max()) for some in climbs)


def _flood(pieces: Pieces, land: Landscape, min_size: float, *passes: Passes) -> Tree:
    return basins.flood_pieces(pieces, land, concatenate(passes), min_size)


def find_network(pieces: Pieces, max_iter: int, units: Array, least: float) -> Curves:
    """Move points of every piece onto the ridge, thin them to nodes, and link and prune those."""
    graph, count, most = Graph(), len(pieces.weights), _task_size(pieces)
    model = graph.hold("model", pieces)
    found = graph.spread("find-nodes", crest.find_nodes, count, most, model, max_iter)
    nodes = graph.call("thin-nodes", partial(_thin_nodes, pieces.space), *found)
    pairs = graph.call(
        "neighbours", partial(crest.nearby_pairs, space=pieces.space, reach=REACH), nodes
    )
    links = [
        graph.call("links", crest.measure_links, model, nodes, pairs, part, len(found))
        for part in range(len(found))
    ]
    return graph.run(
        [graph.call("network", partial(_network, pieces.space, units, least), nodes, *links)],
        "curves",
    )[0]


def _thin_nodes(space: Space, *parts: crest.Nodes) -> crest.Nodes:
    return crest.thin_nodes(concatenate(parts), space)


def _network(
    space: Space, units: Array, least: float, nodes: crest.Nodes, *links: crest.Links
) -> Curves:
    return build_network(nodes, concatenate(links), space, units, least)
