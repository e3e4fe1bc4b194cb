"""Close the small holes of a triangulation. Those that have no rows are opened again later."""

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.modes.tree import connect
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sheets.topology import edges_of, rim_sides

# A limit of time, in edges. Closing a hole takes the square of this.
_LONGEST_RIM = 80


def without_pinches(faces: Array) -> Array:
    """Drop the faces around a vertex through which two rims pass, so that each is a simple loop."""
    while len(faces):
        counts = np.bincount(rim_sides(faces)[:, :2].ravel(), minlength=faces.max() + 1)
        if not (is_pinched := (counts > 2)[faces].any(axis=1)).any():
            break
        faces = faces[~is_pinched]
    return faces


def outward_ways(places: Array, rims: Array, space: Space) -> Array:
    """Return the unit vectors (R, D) that leave the faces across their ``rims`` (R, 3)."""
    along, ways = (space.between(places[rims[:, 0]], places[rims[:, k]]) for k in (1, 2))
    ways = along * ((along * ways).sum(axis=1) / (along**2).sum(axis=1))[:, None] - ways
    return ways / (np.linalg.norm(ways, axis=1, keepdims=True) + 1e-300)


def close_holes(places: Array, faces: Array, space: Space) -> Array:
    if not len(faces := without_pinches(faces)) or not len(rims := rim_sides(faces)):
        return faces
    edges = edges_of(faces)[0]
    surfaces, loops = (connect(pairs, len(places)) for pairs in (edges, rims[:, :2]))
    _, first, loops = np.unique(loops[rims[:, 0]], return_index=True, return_inverse=True)
    # The faces lie around a hole, and within an outer rim: the area has the other sign.
    ways = space.between(places[rims[:, 0]], places[rims[:, 1]])
    offsets = space.between(places[rims[first, 0]][loops], places[rims[:, 0]]) + ways / 2
    lengths, outwards = np.linalg.norm(ways, axis=1), outward_ways(places, rims, space)
    areas = np.bincount(loops, lengths * (offsets * outwards).sum(axis=1)) / 2
    # A slit has next to no area, of either sign.
    is_hole = areas < np.bincount(loops, lengths**2) / 4
    # So has a strip, but its nodes are all on its rim.
    sizes = np.bincount(surfaces)[surfaces[rims[first, 0]]]
    is_hole &= np.bincount(loops) <= np.minimum(sizes / 2, _LONGEST_RIM)
    known = set(map(tuple, edges[np.isin(edges, rims[:, :2]).all(axis=1)].tolist()))
    groups = np.split(rims[np.argsort(loops, kind="stable"), :2], np.cumsum(np.bincount(loops)))
    patches = (
        _clip_ears(_in_turn(groups[k]), places, known, space) for k in np.flatnonzero(is_hole)
    )
    return np.vstack([faces, *patches])


def _in_turn(edges: Array) -> list[int]:
    """Return the vertices of a loop of ``edges`` (n, 2) in order."""
    beside: dict[int, list[int]] = {}
    for one, two in np.vstack([edges, edges[:, ::-1]]).tolist():
        beside.setdefault(one, []).append(two)
    loop = edges[0].tolist()
    while len(loop) < len(edges):
        loop.append(sum(beside[loop[-1]]) - loop[-2])
    return loop


def _clip_ears(loop: list[int], places: Array, known: set[tuple[int, ...]], space: Space) -> Array:
    """Cut off the sharpest corner, again and again, unless that would repeat a ``known`` edge."""
    found = []
    while len(loop) > 3:
        ears = np.c_[np.roll(loop, 1), loop, np.roll(loop, -1)]
        legs = space.between(places[ears[:, 1:2]], places[ears[:, ::2]])
        cosines = legs.prod(axis=1).sum(axis=1) / np.linalg.norm(legs, axis=2).prod(axis=1)
        bases = list(map(tuple, np.sort(ears[:, ::2]).tolist()))
        free = [k for k in np.argsort(-cosines, kind="stable") if bases[k] not in known]
        if not free:
            return np.empty((0, 3), int)
        known.add(bases[free[0]])
        found.append(ears[free[0]])
        del loop[free[0]]
    return np.array([*found, loop])
