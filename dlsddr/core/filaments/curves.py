"""One-dimensional ridges as ordered curves, and which curve a point belongs to."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import Space

# A ridge point further from every curve than this many radii lies on a pruned spur. Chosen on
# rings with spurs: more gives a curve rows that are not its own.
_MEMBER_RADII = 3.0


class Curves(NamedTuple):
    """F curves, longest first, in the working coordinates. A loop repeats its first vertex."""

    vertices: Array  # (V, D) curve after curve
    owners: Array  # (V,) the curve of each vertex
    radii: Array  # (V,) the resolution there
    ends: Array  # (F, 2) the node at each end, or -1 for a free loop
    nodes: Array  # (N, D) ends and junctions
    significance: Array | None = None  # (F,) in standard errors; format 1 has none


def no_curves(n_features: int) -> Curves:
    nowhere = np.empty((0, n_features))
    return Curves(
        nowhere, np.empty(0, int), np.empty(0), np.empty((0, 2), int), nowhere, np.empty(0)
    )


def keep_curves(curves: Curves, kept: Array) -> Curves:
    """Return the curves that ``kept`` (F,) marks, numbered anew."""
    own, ends = kept[curves.owners], curves.ends[kept]
    nodes = np.unique(ends[ends >= 0])
    return Curves(
        curves.vertices[own],
        (np.cumsum(kept) - 1)[curves.owners[own]],
        curves.radii[own],
        np.where(ends >= 0, np.searchsorted(nodes, ends), -1),
        curves.nodes[nodes],
        None if curves.significance is None else curves.significance[kept],
    )


def segments_of(curves: Curves, space: Space) -> tuple[Array, Array]:
    """Return the vertices from which a segment runs to the next one, and the ways there."""
    starts = np.flatnonzero(np.diff(curves.owners) == 0)
    return starts, space.between(curves.vertices[starts], curves.vertices[starts + 1])


def curve_lengths(curves: Curves, space: Space, units: Array) -> Array:
    starts, ways = segments_of(curves, space)
    lengths = space.lengths(curves.vertices[starts], ways, units)
    return np.bincount(curves.owners[starts], lengths, len(curves.ends))


def index_segments(curves: Curves, space: Space) -> KDTree:
    starts, ways = segments_of(curves, space)
    return space.kd_tree(curves.vertices[starts] + ways / 2)


def attach_to_curves(
    curves: Curves, segments: KDTree, points: Array, landings: Array, space: Space, units: Array
) -> tuple[Array, Array]:
    """Return the curve on which each of ``points`` has landed, or -1, and its distance to it."""
    owners, distances = np.full(len(points), -1, np.int32), np.full(len(points), np.nan)
    starts, spans = segments_of(curves, space)
    if not len(starts) or not len(points):
        return owners, distances
    slack = _MEMBER_RADII * curves.radii[starts] + np.linalg.norm(spans, axis=1) / 2
    gaps, nearest = segments.query(space.in_box(landings), distance_upper_bound=slack.max())
    members = np.flatnonzero(gaps <= np.r_[slack, 0][nearest])
    nearest, segment_owners = nearest[members], curves.owners[starts]
    owners[members] = segment_owners[nearest]
    # A point from afar may have slid along its curve on the way there.
    ways = space.between(points[members], landings[members])
    far = np.flatnonzero(np.linalg.norm(ways, axis=1) > slack[nearest])
    closest = segments.query(space.in_box(points[members[far]]))[1]
    nearest[far] = np.where(segment_owners[closest] == owners[members[far]], closest, nearest[far])
    tails, points, best = curves.vertices[starts], points[members], np.full(len(members), np.inf)
    reciprocals = spans * units**2 / (((spans * units) ** 2).sum(axis=1, keepdims=True) + 1e-300)
    for shift in (-1, 0, 1):
        beside = (np.arange(len(starts)) + shift).clip(0, len(starts) - 1)
        segment = np.where(segment_owners[beside] == segment_owners, beside, np.arange(len(starts)))
        segment = segment[nearest]
        offsets = space.between(tails.take(segment, axis=0), points)
        along = np.einsum("na,na->n", offsets, reciprocals.take(segment, axis=0)).clip(0, 1)
        ways = along[:, None] * spans.take(segment, axis=0) - offsets
        best = np.minimum(best, space.lengths(points, ways, units))
    distances[members] = best
    return owners, distances
