"""Graphs that find the curves and the sheets of any density, which each holds once."""

from functools import partial
from typing import NamedTuple

import numpy as np
from dask.task_spec import TaskRef
from scipy.spatial import KDTree

from dlsddr.core.ascent.field import AscentOptions, Fit
from dlsddr.core.catalogue.footprint import WorkingFootprint
from dlsddr.core.filaments import evidence, network
from dlsddr.core.filaments.bends import follow_bends
from dlsddr.core.filaments.curves import Curves
from dlsddr.core.filaments.evidence import Assessment, Links, Threshold
from dlsddr.core.filaments.nodes import Nodes, find_nodes, nearby_pairs, some_neighbours, thin_nodes
from dlsddr.core.filaments.pruning import prune
from dlsddr.core.jit import Array, concatenate, take
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sheets.meshes import Sheets
from dlsddr.core.sheets.stars import Planes, Stars, find_planes, find_stars, is_on_sheet
from dlsddr.core.sheets.topology import edges_of
from dlsddr.core.sheets.triangulation import triangulate
from dlsddr.core.sheets.trimming import Middles, build_sheets, measure_edges
from dlsddr.engine.features import task_size
from dlsddr.engine.graph import Graph


class Ridge(NamedTuple):
    """The settings of a search."""

    options: AscentOptions
    units: Array  # (D,) of the input, in which the longest comes first
    threshold: Threshold
    roundest: float = 0.5  # of a sheet's nodes. A rounder one lies in a curve, a blob or a crossing
    footprint: WorkingFootprint | None = None  # beyond which there is no node and no link


def find_network(fit: Fit, seeds: Array, ridge: Ridge) -> tuple[Curves, Assessment]:
    """Move the ``seeds`` (n, D) onto the ridge, and link and prune the nodes."""
    graph, space = Graph(), fit.space
    model, nodes, near, count = _find_nodes(graph, fit, seeds, ridge)
    pairs = graph.call("neighbours", nearby_pairs, nodes, near)
    if ridge.footprint:
        pairs = graph.call(
            "footprint", partial(_pairs_within, ridge.footprint, space), nodes, pairs
        )
    lowest = _in_parts(graph, "links", evidence.lowest_between, count, model, nodes, pairs)
    pairs = graph.call("network", partial(network.span, space), nodes, pairs, lowest)
    links = _in_parts(graph, "links", evidence.measure_links, count, model, nodes, pairs)
    return graph.run([graph.call("prune", partial(_curves, ridge), model, nodes, links)], "curves")[
        0
    ]


def _curves(ridge: Ridge, fit: Fit, nodes: Nodes, links: Links) -> tuple[Curves, Assessment]:
    pruned = prune(nodes, links, fit.space, ridge.threshold)
    curves = network.as_curves(nodes, pruned, fit.space, ridge.units)
    curves = follow_bends(fit, curves, ridge.options)
    if ridge.footprint:
        curves = curves._replace(vertices=ridge.footprint.pull_in(curves.vertices))
    return curves, pruned.assessment


def find_meshes(fit: Fit, seeds: Array, ridge: Ridge) -> tuple[Sheets, Assessment]:
    """Do as `find_network` for a ridge of two dimensions."""
    graph = Graph()
    model, nodes, _, count = _find_nodes(graph, fit, seeds, ridge)
    is_kept = _in_parts(
        graph, "find-nodes", partial(is_on_sheet, ridge.roundest), count, model, nodes
    )
    nodes = graph.call("thin-nodes", take, nodes, is_kept)
    planes = graph.call("neighbours", find_planes, model, nodes)
    stars = _in_parts(graph, "stars", find_stars, count, model, nodes, planes)
    faces = graph.call("triangulate", partial(_triangulate, fit.space), nodes, planes, stars)
    edges, measure = (
        graph.call("edges", _edges, faces),
        partial(measure_edges, ridge.options, ridge.roundest),
    )
    middles = _in_parts(graph, "edges", measure, count, model, nodes, planes, edges)
    mesh = graph.call("mesh", partial(_sheets, ridge), model, nodes, planes, stars, faces, middles)
    return graph.run([mesh], "sheets")[0]


def _edges(faces: Array) -> Array:
    return edges_of(faces)[0]


def _triangulate(space: Space, nodes: Nodes, planes: Planes, stars: Stars) -> Array:
    return triangulate(nodes, planes.tangents, stars, space)


def _sheets(
    ridge: Ridge,
    fit: Fit,
    nodes: Nodes,
    planes: Planes,
    stars: Stars,
    faces: Array,
    middles: Middles,
) -> tuple[Sheets, Assessment]:
    return build_sheets(
        fit, nodes, planes, stars.plateaus, faces, middles, ridge.units, ridge.threshold
    )


def _find_nodes(
    graph: Graph, fit: Fit, seeds: Array, ridge: Ridge
) -> tuple[TaskRef, TaskRef, TaskRef, int]:
    """Return the model, the nodes with their clumping, their neighbours, and a number of tasks."""
    model = graph.hold("model", fit._replace(sites=None))  # type: ignore[arg-type]
    runs = np.array_split(seeds, len(seeds) // task_size(len(seeds)) + 1)
    found = [graph.call("find-nodes", find_nodes, model, run, ridge.options) for run in runs]
    nodes = graph.call("thin-nodes", partial(_thin_nodes, fit.space), *found)
    if ridge.footprint:
        nodes = graph.call("footprint", partial(_nodes_within, ridge.footprint), nodes)
    index = graph.call("index-nodes", partial(_index_nodes, fit.space), nodes)
    near = _in_parts(graph, "near-nodes", some_neighbours, len(found), nodes, index)
    nodes = graph.call("clumping", evidence.with_clumping, model, nodes, near)
    return model, nodes, near, len(found)


def _nodes_within(footprint: WorkingFootprint, nodes: Nodes) -> Nodes:
    return take(nodes, footprint.holds(nodes.places))


def _pairs_within(footprint: WorkingFootprint, space: Space, nodes: Nodes, pairs: Array) -> Array:
    starts, ends = nodes.places[pairs.T]
    return pairs[footprint.holds(starts + space.between(starts, ends) / 2)]


def _index_nodes(space: Space, nodes: Nodes) -> KDTree:
    return space.kd_tree(nodes.places)


def _thin_nodes(space: Space, *parts: Nodes) -> Nodes:
    return thin_nodes(concatenate(parts), space) if len(parts) > 1 else parts[0]


def _in_parts(graph: Graph, name: str, work: object, count: int, *given: TaskRef) -> TaskRef:
    """Call ``work(*given, part, count)`` for each part, and join the answers."""
    parts = [graph.call(name, work, *given, part, count) for part in range(count)]  # type: ignore[arg-type]
    return graph.call(f"merge-{name}", _joined, *parts)


def _joined(*parts: object) -> object:
    return concatenate(parts)
