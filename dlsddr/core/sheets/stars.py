"""Each node's triangles in its own tangent plane (the tangential Delaunay complex).

A node sees only neighbours whose planes agree with its own, so sheets that cross pass through each
other, and sheets that meet at an angle stay apart.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.ascent.field import Fit
from dlsddr.core.filaments.evidence import contrast, highest_flanks
from dlsddr.core.filaments.nodes import Nodes, nodes_at
from dlsddr.core.jit import Array, compiled, plain, take

# Set by trial on the surfaces of `benchmarks.solids`. Each trades holes against false joins.
# In node radii, the widest circle through a triangle, which spans the gap where two sheets cross;
# and the neighbours that fill twice that.
_WIDEST_CIRCLE, _NEIGHBOURS = 3.0, 48
# In standard errors, by which a node must stand above its flanks.
_LEAST_SCORE = 1.0
# In log density. A node so far below another lies in the background around it.
_MOST_STEP = 2.5
# The cosine of the greatest angle between two nodes' planes, and the sine of a link's to either.
_ALIKE, _LEVEL = 0.7, 0.45
# A plateau is the height that this share of the nodes around exceeds, which holds at a rim too.
_PLATEAU_SHARE = 1 / 3
# A sheet is lumpy by as much as the heights at these shares differ by more than an even one's. Its
# plateau is then lower by so many times that, so that the dips between its clumps are no rims.
_LUMPY_SHARES, _RIPPLE, _LOWERING = (0.1, 0.45), 0.4, 3


class Planes(NamedTuple):
    tangents: Array  # (N, 2, D) orthonormal
    sideways: Array  # (N, D - 2, D) steps of one thickness across
    index: KDTree


class Stars(NamedTuple):
    triangles: Array  # (T, 3) each as often as it has corners that propose it
    circles: Array  # (T,) the radius of its circle, in node radii
    plateaus: Array  # (N,) the log density well within the sheet around each node


def is_on_sheet(roundest: float, fit: Fit, nodes: Nodes, part: int, n_parts: int) -> Array:
    """Mark those of a part of the ``nodes`` that lie flat, and stand above their flanks."""
    some = take(nodes, np.array_split(np.arange(len(nodes.radii)), n_parts)[part])
    _, axes, roundness = nodes_at(fit, some.places, 2)
    flanks = highest_flanks(fit, some.places, axes[:, 2:])
    scores = contrast(some.heights, flanks, some.volumes)
    return (roundness < roundest) & (scores > _LEAST_SCORE)


def find_planes(fit: Fit, nodes: Nodes) -> Planes:
    _, axes, _ = nodes_at(fit, nodes.places, 2)
    return Planes(axes[:, :2], axes[:, 2:], fit.space.kd_tree(nodes.places))


def find_stars(fit: Fit, nodes: Nodes, planes: Planes, part: int, n_parts: int) -> Stars:
    own = np.array_split(np.arange(len(nodes.radii)), n_parts)[part]
    gaps, others = planes.index.query(nodes.places[own], list(range(2, _NEIGHBOURS + 2)))
    others, radii = others.clip(max=len(nodes.radii) - 1), nodes.radii[own, None]
    ways = fit.space.between(nodes.places[own, None], nodes.places[others])
    mine, theirs = planes.tangents[own], planes.tangents[others]
    flat, seen = ways @ mine.mT, np.einsum("nkda,nka->nkd", theirs, ways)
    within = np.minimum((flat**2).sum(axis=2), (seen**2).sum(axis=2))
    turns = theirs @ mine.mT[:, None]
    cosines = np.abs(turns[..., 0, 0] * turns[..., 1, 1] - turns[..., 0, 1] * turns[..., 1, 0])
    is_near = (within > (1 - _LEVEL**2) * gaps**2) & (cosines > _ALIKE)
    is_near &= gaps < 2 * _WIDEST_CIRCLE * np.minimum(radii, nodes.radii[others])
    is_near &= np.abs(nodes.heights[others] - nodes.heights[own, None]) < _MOST_STEP
    lefts, circles = _delaunay(plain(flat / radii[:, :, None]), is_near)
    node, rank = np.nonzero(circles < _WIDEST_CIRCLE)
    triangles = np.c_[own[node], others[node, rank], others[node, lefts[node, rank]]]
    heights = np.c_[nodes.heights[own], np.where(is_near, nodes.heights[others], -np.inf)]
    return Stars(triangles, circles[node, rank], _plateaus(heights, is_near.sum(axis=1)))


def _plateaus(heights: Array, counts: Array) -> Array:
    """Return the level of the sheet around each node, from ``counts`` of its row of ``heights``."""
    ranks = (counts[:, None] * np.array([_PLATEAU_SHARE, *_LUMPY_SHARES])).astype(int)
    plateaus, top, middle = np.take_along_axis(-np.sort(-heights, axis=1), ranks, axis=1).T
    lumpiness = (top - middle - _RIPPLE).clip(0)
    return plateaus - _LOWERING * lumpiness


@compiled
def _delaunay(flat: Array, is_near: Array) -> tuple[Array, Array]:
    """Return the third corner left of each edge from the origin to ``flat`` (n, k, 2).

    Also return the radius of their circle, which is infinite unless that is empty.
    """
    lefts, circles = np.zeros(is_near.shape, np.int64), np.full(is_near.shape, np.inf)
    for n in range(len(flat)):
        for a in range(flat.shape[1]):
            # An empty circle's centre lies between these on the edge's bisector.
            x, y, low, high = flat[n, a, 0], flat[n, a, 1], -np.inf, np.inf
            for b in range(flat.shape[1] if is_near[n, a] else 0):
                u, v = flat[n, b, 0], flat[n, b, 1]
                cross = x * v - y * u
                if is_near[n, b] and b != a and cross != 0:
                    offset = (u * (u - x) + v * (v - y)) / (2 * cross)
                    if cross < 0:
                        low = max(low, offset)
                    elif offset < high:
                        high, lefts[n, a] = offset, b
                    if low > high:
                        break
            if low <= high < np.inf:
                circles[n, a] = np.sqrt((x * x + y * y) * (0.25 + high * high))
    return lefts, circles
