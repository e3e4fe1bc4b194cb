"""One-dimensional ridges as ordered curves, and which curve a point belongs to."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.ascent.mean_shift import Ascent
from dlsddr.core.ascent.status import Status
from dlsddr.core.filaments.flanks import FlankCounts
from dlsddr.core.filaments.skeleton import Skeleton
from dlsddr.core.jit import Array

# A ridge point further from every curve than this many radii lies on a pruned spur.
_MEMBER_RADII = 3.0


class Curves(NamedTuple):
    """F curves, longest first, in the working coordinates. A loop repeats its first vertex."""

    vertices: Array  # (V, D) curve after curve
    owners: Array  # (V,) the curve of each vertex
    radii: Array  # (V,) the resolution there
    ends: Array  # (F, 2) the node at each end, or -1 for a free loop
    nodes: Array  # (N, D) ends and junctions


def no_curves(n_features: int) -> Curves:
    nowhere = np.empty((0, n_features))
    return Curves(nowhere, np.empty(0, int), np.empty(0), np.empty((0, 2), int), nowhere)


def trace_curves(starts: Array, weights: Array, ascent: Ascent, units: Array) -> Curves:
    """Order into curves the ridge points that ``starts`` (n, D) have reached.

    ``units`` (D,) turn lengths into the input's.
    """
    size, landed = starts.shape[1], np.flatnonzero(ascent.status == Status.CONVERGED)
    found = ascent.ends[landed], ascent.thickness[landed], weights[landed]
    skeleton = Skeleton(*found, FlankCounts(starts, weights)) if len(landed) > 1 else None
    paths = list(skeleton.branches()) if skeleton else []
    if not skeleton or not paths:
        return no_curves(size)
    steps = (np.diff(skeleton.places[path] * units, axis=0) for path in paths)
    lengths = [np.linalg.norm(step, axis=1).sum() for step in steps]
    paths = [paths[k] for k in np.argsort(np.negative(lengths), kind="stable")]
    nodes = [node for node, links in enumerate(skeleton.links) if len(links) not in (0, 2)]
    numbers = {node: number for number, node in enumerate(nodes)}
    ends = np.array([[numbers.get(path[0], -1), numbers.get(path[-1], -1)] for path in paths])
    rows, owners = np.concatenate(paths), np.repeat(np.arange(len(paths)), list(map(len, paths)))
    return Curves(skeleton.places[rows], owners, skeleton.radii[rows], ends, skeleton.places[nodes])


def segment_starts(curves: Curves) -> Array:
    """Return the vertices from which a segment runs to the next one."""
    return np.flatnonzero(np.diff(curves.owners) == 0)


def curve_lengths(curves: Curves, units: Array) -> Array:
    starts = segment_starts(curves)
    steps = (curves.vertices[starts + 1] - curves.vertices[starts]) * units
    return np.bincount(curves.owners[starts], np.linalg.norm(steps, axis=1), len(curves.ends))


def index_segments(curves: Curves) -> KDTree:
    starts = segment_starts(curves)
    return KDTree((curves.vertices[starts] + curves.vertices[starts + 1]) / 2)


def attach(
    curves: Curves, segments: KDTree, points: Array, landings: Array, units: Array
) -> tuple[Array, Array]:
    """Return the curve on which each of ``points`` has landed, or -1, and its distance to it."""
    owners, distances = np.full(len(points), -1, np.int32), np.full(len(points), np.nan)
    starts = segment_starts(curves)
    if not len(starts) or not len(points):
        return owners, distances
    tails, spans = curves.vertices[starts], curves.vertices[starts + 1] - curves.vertices[starts]
    gaps, nearest = segments.query(landings)
    slack = _MEMBER_RADII * curves.radii[starts] + np.linalg.norm(spans, axis=1) / 2
    members = np.flatnonzero(gaps <= slack[nearest])
    nearest, segment_owners = nearest[members], curves.owners[starts]
    owners[members] = segment_owners[nearest]
    tails, spans, points = tails * units, spans * units, points[members] * units
    reciprocals = spans / np.einsum("sa,sa->s", spans, spans)[:, None]
    best = np.full(len(members), np.inf)
    for shift in (-1, 0, 1):
        beside = (np.arange(len(starts)) + shift).clip(0, len(starts) - 1)
        segment = np.where(segment_owners[beside] == segment_owners, beside, np.arange(len(starts)))
        segment = segment[nearest]
        offsets = points - tails.take(segment, axis=0)
        along = np.einsum("na,na->n", offsets, reciprocals.take(segment, axis=0)).clip(0, 1)
        offsets -= along[:, None] * spans.take(segment, axis=0)
        best = np.minimum(best, np.einsum("na,na->n", offsets, offsets))
    distances[members] = np.sqrt(best)
    return owners, distances
