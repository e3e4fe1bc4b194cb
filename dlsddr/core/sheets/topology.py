"""The edges of triangles, the surfaces that they make up, and their orientation."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from dlsddr.core.jit import Array
from dlsddr.core.modes.tree import connect


def edges_of(faces: Array) -> tuple[Array, Array]:
    """Return the edges (E, 2), ascending, and those (F, 3) from each corner to the next."""
    ends, count = np.sort([faces, np.roll(faces, -1, axis=1)], axis=0), faces.max(initial=0) + 1
    codes, sides = np.unique(ends[0].astype(np.int64) * count + ends[1], return_inverse=True)
    return np.column_stack(np.divmod(codes, count)), sides.reshape(faces.shape)


def is_on_rim(sides: Array) -> Array:
    """Mark those of the faces' ``sides`` (F, 3) that belong to no other face."""
    return np.bincount(sides.ravel())[sides] == 1


def rim_sides(faces: Array) -> Array:
    """Return the two ends of each edge on a rim, and the third corner of its face, as (R, 3)."""
    face, corner = np.nonzero(is_on_rim(edges_of(faces)[1]))
    return faces[face[:, None], (corner[:, None] + np.arange(3)) % 3]


def orient(faces: Array) -> tuple[Array, Array]:
    """Return the connected surface of each face, and the faces turned as their neighbours are.

    On a one-sided surface, such as a Moebius strip, one seam of edges is left that disagree.
    """
    if not len(faces):
        return np.empty(0, int), faces
    count, sides = len(faces), edges_of(faces)[1].ravel()
    order, ascends = np.argsort(sides, kind="stable"), (faces < np.roll(faces, -1, axis=1)).ravel()
    shared = np.flatnonzero(np.diff(sides[order]) == 0)
    one, two = order[shared], order[shared + 1]
    # Faces that agree run through their edge in opposite directions. An entry of 2 does not.
    joints = (1 + (ascends[one] == ascends[two]), (one // 3, two // 3))
    firsts, owners = np.unique(connect(np.column_stack(joints[1]), count), return_inverse=True)
    # One more node holds the first face of each surface, so that one search reaches all.
    roots = (np.ones(len(firsts), int), (np.full(len(firsts), count), firsts))
    graph = csr_array(joints, (count + 1, count + 1)) + csr_array(roots, (count + 1, count + 1))
    graph += graph.T
    parents = np.r_[breadth_first_order(graph, count)[1][:count], count]
    is_flipped = graph[np.arange(count + 1), parents] == 2
    while (parents < count).any():  # pointer jumping
        is_flipped, parents = is_flipped ^ is_flipped[parents], parents[parents]
    return owners, np.where(is_flipped[:count, None], faces[:, ::-1], faces)


def subdivide(faces: Array, middles: Array) -> Array:
    """Cut each face in four, which follow each other; ``middles`` (F, 3) are those of its sides."""
    corners = np.stack([faces, middles, np.roll(middles, 1, axis=1)], axis=2)
    return np.concatenate([corners, middles[:, None]], axis=1).reshape(-1, 3)
