"""The graph that finds the neighbours of a sample's rows."""

from functools import partial

from dlsddr.core.jit import Array, concatenate
from dlsddr.core.sample.neighbours import Neighbours, nearest_others
from dlsddr.engine.graph import Graph

_TASK_ROWS = 1024


def find_neighbours(points: Array, count: int) -> Neighbours:
    """Return the ``count`` nearest others of each of the ``points`` (n, R)."""
    graph, search = Graph(), partial(nearest_others, count)
    parts = graph.spread(
        "neighbours", search, len(points), _TASK_ROWS, graph.hold("sample", points)
    )
    return concatenate(graph.run(parts, "neighbours"))
