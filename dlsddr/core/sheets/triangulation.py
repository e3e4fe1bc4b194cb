"""Make one surface of the nodes' stars, which disagree where four nodes lie nearly on a circle.

Triangles are taken in turn, the best agreed first, unless they overlap another at a corner. So no
edge has more than two.
"""

import numpy as np

from dlsddr.core.filaments.nodes import Nodes
from dlsddr.core.jit import Array, compiled, plain
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sheets.holes import close_holes
from dlsddr.core.sheets.stars import Stars

# The faces at one node. A Delaunay star has six, and hardly ever twice that.
_MOST_CORNERS = 16


def triangulate(nodes: Nodes, tangents: Array, stars: Stars, space: Space) -> Array:
    """Return the faces (F, 3)."""
    triangles, first, votes = np.unique(
        np.sort(stars.triangles, axis=1), axis=0, return_index=True, return_counts=True
    )
    waiting = triangles[np.lexsort((stars.circles[first], -votes))]
    others = np.stack([np.roll(waiting, -1, axis=1), np.roll(waiting, 1, axis=1)], axis=2)
    flat = space.between(nodes.places[waiting, None], nodes.places[others]) @ tangents[waiting].mT
    angles = plain(np.arctan2(flat[..., 1], flat[..., 0]))
    return close_holes(
        nodes.places, waiting[_take(plain(waiting, np.int64), angles, len(tangents))], space
    )


@compiled
def _take(triangles: Array, angles: Array, n_nodes: int) -> Array:
    """Mark the triangles that fit; ``angles`` (T, 3, 2) are those of each corner's two edges."""
    is_taken, turn = np.ones(len(triangles), np.bool_), 2 * np.pi
    # At each node, the angles at which its faces start and stop.
    arcs, counts = np.zeros((n_nodes, _MOST_CORNERS + 1, 2)), np.zeros(n_nodes, np.int64)
    for t in range(len(triangles)):
        for corner in range(3):
            node = triangles[t, corner]
            first = int((angles[t, corner, 1] - angles[t, corner, 0]) % turn > np.pi)
            start, stop = angles[t, corner, first], angles[t, corner, 1 - first]
            arcs[node, counts[node], 0], arcs[node, counts[node], 1] = start, stop
            is_taken[t] &= counts[node] < _MOST_CORNERS
            for slot in range(counts[node]):
                begins, ends = arcs[node, slot, 0], arcs[node, slot, 1]
                is_taken[t] &= (begins - start + 1e-9) % turn >= (stop - start) % turn
                is_taken[t] &= (start - begins + 1e-9) % turn >= (ends - begins) % turn
        for corner in range(3):
            counts[triangles[t, corner]] += is_taken[t]
    return is_taken
