"""Curves and sheets as one kind of thing: straight segments, or flat triangles."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.catalogue.metric import Metric
from dlsddr.core.jit import Array

# In degrees. The chord of such an arc lies 0.0001 below it; a shorter one only costs time.
_LONGEST_CHORD = 0.25


class Pieces(NamedTuple):
    """K simplices of d dimensions, object after object, in the metric's embedding."""

    metric: Metric
    owners: Array  # (K,) the curve or the sheet
    corners: Array  # (K, d + 1) the vertex that is nearest to each corner
    starts: Array  # (K, E) the first corner
    legs: Array  # (K, d, E) the ways from there to the others

    @property
    def sizes(self) -> Array:
        """Each one's length or area."""
        if self.legs.shape[1] == 1:
            return self.metric.lengths(self.legs[:, 0])
        return np.sqrt(np.linalg.det(self.legs @ self.legs.mT).clip(0)) / 2

    @property
    def tangents(self) -> Array:
        """Orthonormal axes (K, d, E) along each."""
        return np.linalg.qr(self.legs.mT)[0].mT


def sheet_pieces(metric: Metric, vertices: Array, faces: Array, owners: Array) -> Pieces:
    places = metric.embed(vertices)
    legs = metric.space.between(places[faces[:, :1]], places[faces[:, 1:]])
    return Pieces(metric, owners, faces, places[faces[:, 0]], legs)


def curve_pieces(metric: Metric, vertices: Array, owners: Array) -> Pieces:
    """``owners`` (V,) are the curve of each vertex. Long arcs are cut into several chords."""
    firsts = np.flatnonzero(np.diff(owners) == 0)
    whole = sheet_pieces(metric, vertices, firsts[:, None] + [0, 1], owners[firsts])
    if not metric.is_sphere:
        return whole
    counts = (np.linalg.norm(whole.legs[:, 0, :3], axis=1) // _LONGEST_CHORD).astype(int) + 1
    own = np.arange(len(counts)).repeat(counts)
    ranks = np.arange(len(own)) - (np.cumsum(counts) - counts)[own]
    shares = (ranks[:, None] + [0, 1]) / counts[own, None]
    starts, ends = (
        metric.onto_sphere(whole.starts[own] + share[:, None] * whole.legs[own, 0])
        for share in shares.T
    )
    corners = firsts[own, None] + (shares > 0.5)
    return Pieces(metric, whole.owners[own], corners, starts, (ends - starts)[:, None])


def mean_over(pieces: Pieces, values: Array, count: int) -> Array:
    """Average the vertices' ``values`` (V,) over the length or area of each of ``count`` owners."""
    sums = np.bincount(pieces.owners, pieces.sizes * values[pieces.corners].mean(axis=1), count)
    with np.errstate(invalid="ignore"):
        return sums / np.bincount(pieces.owners, pieces.sizes, count)
