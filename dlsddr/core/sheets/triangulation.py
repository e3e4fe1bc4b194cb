"""Make one surface of the nodes' stars, which disagree where four nodes lie nearly on a circle.

Triangles are taken in turn, the best agreed first, unless they overlap another at a corner. So no
edge has more than two. Ears then close what that leaves open.
"""

import numpy as np

from dlsddr.core.filaments.crest import Nodes
from dlsddr.core.jit import Array, kernel, plain
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sheets.stars import WIDEST_CIRCLE, Stars

_MOST_CORNERS = 16
_WIDEST_EAR = np.radians(165)
_EAR_ROUNDS = 6


def triangulate(nodes: Nodes, tangents: Array, stars: Stars, space: Space) -> Array:
    """Return the faces (F, 3)."""
    triangles, first, votes = np.unique(
        np.sort(stars.triangles, axis=1), axis=0, return_index=True, return_counts=True
    )
    waiting = triangles[np.lexsort((stars.circles[first], -votes))]
    # At each node, the angles at which its faces start and stop, and the neighbours there.
    arcs, sides = (
        np.zeros((len(tangents), _MOST_CORNERS, 2)),
        np.full((len(tangents), _MOST_CORNERS, 2), -1),
    )
    faces = []
    for _ in range(_EAR_ROUNDS + 1):
        others = np.stack([np.roll(waiting, -1, axis=1), np.roll(waiting, 1, axis=1)], axis=2)
        ways = space.between(nodes.places[waiting, None], nodes.places[others])
        flat = ways @ tangents[waiting].mT
        angles = np.arctan2(flat[..., 1], flat[..., 0])
        faces.append(waiting[_take(plain(waiting, np.int64), plain(angles), arcs, sides)])
        if not len(faces[-1]):
            break
        waiting = _ears(nodes, space, arcs, sides)
    return np.vstack(faces)


@kernel
def _take(triangles: Array, angles: Array, arcs: Array, sides: Array) -> Array:
    """Mark the triangles that fit; ``angles`` (T, 3, 2) are those of each corner's two edges."""
    is_taken, turn = np.ones(len(triangles), np.bool_), 2 * np.pi
    for t in range(len(triangles)):
        for is_trial in (True, False):
            for corner in range(3 if is_taken[t] else 0):
                node = triangles[t, corner]
                first = int((angles[t, corner, 1] - angles[t, corner, 0]) % turn > np.pi)
                start, stop, slot = angles[t, corner, first], angles[t, corner, 1 - first], 0
                while slot < _MOST_CORNERS and sides[node, slot, 0] >= 0:
                    begins, ends = arcs[node, slot, 0], arcs[node, slot, 1]
                    if (begins - start + 1e-9) % turn < (stop - start) % turn:
                        is_taken[t] = False
                    if (start - begins + 1e-9) % turn < (ends - begins) % turn:
                        is_taken[t] = False
                    slot += 1
                if slot == _MOST_CORNERS:
                    is_taken[t] = False
                elif not is_trial:
                    arcs[node, slot, 0], arcs[node, slot, 1] = start, stop
                    sides[node, slot, 0] = triangles[t, (corner + 1 + first) % 3]
                    sides[node, slot, 1] = triangles[t, (corner + 2 - first) % 3]
    return is_taken


def _ears(nodes: Nodes, space: Space, arcs: Array, sides: Array) -> Array:
    """Return the triangles that fill a gap between two faces at a node, the sharpest first."""
    is_used = sides[:, :, 0] >= 0
    filled = (np.diff(arcs, axis=2)[:, :, 0] % (2 * np.pi)).sum(axis=1)
    node, slot = np.nonzero(is_used & (filled < 2 * np.pi - 1e-6)[:, None])
    gaps = (arcs[node, :, 0] - arcs[node, slot, 1, None] + 1e-9) % (2 * np.pi)
    gaps[~is_used[node]] = np.inf
    ears = np.c_[node, sides[node, slot, 1], sides[node, gaps.argmin(axis=1), 0]]
    gaps, bases = gaps.min(axis=1), space.between(*nodes.places[ears[:, 1:].T])
    fits = np.linalg.norm(bases, axis=1) < 2 * WIDEST_CIRCLE * nodes.radii[ears].mean(axis=1)
    fits &= (gaps < _WIDEST_EAR) & (ears[:, 1] != ears[:, 2])
    return ears[fits][np.argsort(gaps[fits], kind="stable")]
