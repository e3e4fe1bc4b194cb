"""Graphs that find the curves and the sheets of any density, which each holds once."""

from functools import partial

from dask.task_spec import TaskRef

from dlsddr.core.ascent.field import Fit, Motion
from dlsddr.core.filaments import crest
from dlsddr.core.filaments.bends import follow_bends
from dlsddr.core.filaments.curves import Curves
from dlsddr.core.filaments.network import REACH, build_network
from dlsddr.core.jit import Array, concatenate
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sheets.meshes import Sheets
from dlsddr.core.sheets.stars import Planes, Stars, find_planes, find_stars
from dlsddr.core.sheets.topology import edges_of
from dlsddr.core.sheets.triangulation import triangulate
from dlsddr.core.sheets.trimming import Middles, build_sheets, measure_edges
from dlsddr.engine.features import task_size
from dlsddr.engine.graph import Graph


def find_network(
    fit: Fit, seeds: Array | None, max_iter: int, units: Array, least: float
) -> Curves:
    """Move the sites and any ``seeds`` (n, D) onto the ridge, and link and prune the nodes."""
    graph, space = Graph(), fit.space
    model, nodes, count = _find_nodes(graph, fit, seeds, Motion(max_iter, 1))
    pairs = graph.call("neighbours", partial(crest.nearby_pairs, space=space, reach=REACH), nodes)
    links = [
        graph.call("links", crest.measure_links, model, nodes, pairs, part, count)
        for part in range(count)
    ]
    network = graph.call("network", partial(_network, space, units, least), nodes, *links)
    bent = graph.call("bends", follow_bends, model, network, Motion(max_iter, 1))
    return graph.run([bent], "curves")[0]


def find_meshes(fit: Fit, seeds: Array | None, max_iter: int, units: Array, least: float) -> Sheets:
    """Do as `find_network` for a ridge of two dimensions."""
    graph, motion = Graph(), Motion(max_iter, 2)
    model, nodes, count = _find_nodes(graph, fit, seeds, motion)
    planes = graph.call("neighbours", find_planes, model, nodes)
    stars = [
        graph.call("stars", find_stars, model, nodes, planes, at, count) for at in range(count)
    ]
    joined = graph.call("merge-stars", _joined, *stars)
    faces = graph.call("triangulate", partial(_triangulate, fit.space), nodes, planes, joined)
    edges = graph.call("edges", _edges, faces)
    measure = partial(measure_edges, motion=motion, n_parts=count)
    middles = [
        graph.call("edges", partial(measure, part=at), model, nodes, planes, edges)
        for at in range(count)
    ]
    build = partial(_sheets, units, least)
    return graph.run(
        [graph.call("mesh", build, model, nodes, planes, joined, faces, *middles)], "sheets"
    )[0]


def _edges(faces: Array) -> Array:
    return edges_of(faces)[0]


def _joined(*stars: Stars) -> Stars:
    return concatenate(stars)


def _triangulate(space: Space, nodes: crest.Nodes, planes: Planes, stars: Stars) -> Array:
    return triangulate(nodes, planes.tangents, stars, space)


def _sheets(
    units: Array,
    least: float,
    fit: Fit,
    nodes: crest.Nodes,
    planes: Planes,
    stars: Stars,
    faces: Array,
    *middles: Middles,
) -> Sheets:
    return build_sheets(
        fit, nodes, planes, stars.plateaus, faces, concatenate(middles), units, least
    )


def _find_nodes(
    graph: Graph, fit: Fit, seeds: Array | None, motion: Motion
) -> tuple[TaskRef, TaskRef, int]:
    """Return the model, the thinned nodes, and a fair number of tasks to work on those."""
    model, found = graph.hold("model", fit._replace(sites=None)), []  # type: ignore[arg-type]
    for places, task in ((fit.sites.places, _around_sites), (seeds, crest.find_nodes)):
        if places is not None:
            most = task_size(len(places)) // (4 if task is _around_sites else 1)
            runs = (places[at : at + most] for at in range(0, max(len(places), 1), most))
            found += [graph.call("find-nodes", task, model, run, motion) for run in runs]
    return model, graph.call("thin-nodes", partial(_thin_nodes, fit.space), *found), len(found)


def _around_sites(fit: Fit, places: Array, motion: Motion) -> crest.Nodes:
    return crest.find_nodes(fit, fit.field.seeds(places), motion)


def _thin_nodes(space: Space, *parts: crest.Nodes) -> crest.Nodes:
    return crest.thin_nodes(concatenate(parts), space)


def _network(
    space: Space, units: Array, least: float, nodes: crest.Nodes, *links: crest.Links
) -> Curves:
    return build_network(nodes, concatenate(links), space, units, least)
