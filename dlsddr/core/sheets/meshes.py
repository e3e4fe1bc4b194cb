"""Two-dimensional ridges as triangle meshes, and which of them a point belongs to."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import Space

# A ridge point further than this many of its corners' reaches from a face's middle is not on it.
# Chosen on the surfaces of `benchmarks.solids`: more gives a sheet the rows beyond its rim.
_MEMBER_REACHES = 2.5


class Sheets(NamedTuple):
    """S sheets, largest first, in the working coordinates."""

    vertices: Array  # (V, D)
    faces: Array  # (F, 3) sheet after sheet
    owners: Array  # (F,) the sheet of each face
    significance: Array  # (S,) in standard errors


def no_sheets(n_features: int) -> Sheets:
    return Sheets(np.empty((0, n_features)), np.empty((0, 3), int), np.empty(0, int), np.empty(0))


def keep_sheets(sheets: Sheets, kept: Array) -> Sheets:
    """Return the sheets that ``kept`` (S,) marks, numbered anew, with only their own vertices."""
    own = kept[sheets.owners]
    used, faces = np.unique(sheets.faces[own], return_inverse=True)
    owners = (np.cumsum(kept) - 1)[sheets.owners[own]]
    return Sheets(sheets.vertices[used], faces.reshape(-1, 3), owners, sheets.significance[kept])


def legs_of(vertices: Array, faces: Array, space: Space) -> Array:
    """Return the ways (F, 2, D) from each face's first corner to the other two."""
    return space.between(vertices[faces[:, :1]], vertices[faces[:, 1:]])


def areas_of(legs: Array) -> Array:
    products = legs @ legs.mT
    return np.sqrt((products[:, 0, 0] * products[:, 1, 1] - products[:, 0, 1] ** 2).clip(0)) / 2


def sheet_areas(sheets: Sheets, space: Space, units: Array) -> Array:
    areas = areas_of(legs_of(sheets.vertices, sheets.faces, space) * units)
    return np.bincount(sheets.owners, areas, len(sheets.significance)).astype(float)


def index_faces(sheets: Sheets, space: Space) -> KDTree:
    legs = legs_of(sheets.vertices, sheets.faces, space)
    return space.kd_tree(sheets.vertices[sheets.faces[:, 0]] + legs.sum(axis=1) / 3)


def attach_to_sheets(
    sheets: Sheets, index: KDTree, points: Array, landings: Array, space: Space, units: Array
) -> tuple[Array, Array]:
    """Return the sheet on which each of ``points`` has landed, or -1, and its distance to it."""
    owners, distances = np.full(len(points), -1, np.int32), np.full(len(points), np.nan)
    if not len(sheets.faces) or not len(points):
        return owners, distances
    gaps, nearest = index.query(space.in_box(landings))
    legs = legs_of(sheets.vertices, sheets.faces[nearest], space)
    middles = legs.sum(axis=1) / 3
    reaches = np.sqrt(
        np.einsum("nda,nda->n", legs, legs) / 3 - np.einsum("na,na->n", middles, middles)
    )
    members = np.flatnonzero(gaps <= _MEMBER_REACHES * reaches)
    nearest, legs = nearest[members], legs[members] * units
    offsets = space.between(sheets.vertices[sheets.faces[nearest, 0]], points[members]) * units
    for leg in (legs[:, 0], legs[:, 1] - _along(legs[:, 1], legs[:, 0])):
        offsets -= _along(offsets, leg)
    owners[members], distances[members] = sheets.owners[nearest], np.linalg.norm(offsets, axis=1)
    return owners, distances


def _along(ways: Array, legs: Array) -> Array:
    shares = np.einsum("na,na->n", ways, legs) / (np.einsum("na,na->n", legs, legs) + 1e-300)
    return shares[:, None] * legs
