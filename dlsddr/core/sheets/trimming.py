"""Cut a triangulation back to where its rows are, and keep the sheets that are significant."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import Fit, Motion
from dlsddr.core.filaments.bends import sags_of
from dlsddr.core.filaments.branches import CHANCE, significance_of
from dlsddr.core.filaments.crest import Nodes, contrast, nodes_at
from dlsddr.core.filaments.pruning import DEEPEST_DIP
from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sheets.meshes import Sheets, areas_of, keep_sheets, legs_of, no_sheets
from dlsddr.core.sheets.rims import HALF, true_rims
from dlsddr.core.sheets.stars import Planes
from dlsddr.core.sheets.topology import edges_of, is_on_rim, orient, subdivide

# Rings of faces that a rim may lose, so that a step in density does not part a sheet.
_RIM_RINGS = 6
# Nodes that are not on its rim. A sheet is wider than its flanks are apart.
_FEWEST_INNER = 8
# A valley within a sheet is a hole if it lacks so many rows.
_FEWEST_MISSING = 12.0


class Middles(NamedTuple):
    """Of the edges."""

    sags: Array  # (E, D) the way onto the ridge
    heights: Array  # (E,) the log density there
    scores: Array  # (E,) how far that stands above its flanks, in standard errors


def measure_edges(
    fit: Fit, nodes: Nodes, planes: Planes, edges: Array, motion: Motion, part: int, n_parts: int
) -> Middles:
    edges = np.array_split(edges, n_parts)[part]
    starts, ends = nodes.places[edges.T]
    ways = fit.space.between(starts, ends)
    sags, has_arrived = sags_of(fit, middles := starts + ways / 2, ways, motion)
    landed, _, is_flat = nodes_at(fit, middles + sags, 2)
    sags *= (is_flat & has_arrived)[:, None]
    # Nodes lie on chance lumps too, so it is the ways between them that must stand out.
    spans, places = nodes.spans[edges].min(axis=1), middles + sags
    scores = contrast(fit, places, fit.field.at(places).height, spans, planes.sideways[edges[:, 0]])
    return Middles(sags, landed.heights, scores)


def build_sheets(
    fit: Fit,
    nodes: Nodes,
    planes: Planes,
    plateaus: Array,
    faces: Array,
    middles: Middles,
    units: Array,
    least: float,
) -> Sheets:
    """Keep the sheets that stand out by ``least`` standard errors; ``units`` (D,) order them."""
    edges, _ = edges_of(faces)
    if not len(faces := _without_voids(nodes, fit.space, plateaus, faces, middles.heights)):
        return no_sheets(len(units))
    owners, faces = orient(faces)
    areas = areas_of(legs_of(nodes.places, faces, fit.space))
    spans = areas / nodes.spans[faces].mean(axis=1) ** 2
    left, sides = edges_of(faces)
    is_inner = np.isin(faces, faces[is_on_rim(sides)], invert=True)
    sides = np.searchsorted(edges @ [len(plateaus), 1], left @ [len(plateaus), 1])[sides]
    # A surface is free to follow the noise in two directions, and a curve in one.
    gains = spans * (middles.scores[sides].mean(axis=1) - 2 * CHANCE)
    significance = significance_of(owners, gains, spans)
    is_wide = (
        np.bincount(owners, (is_inner / np.bincount(faces.ravel())[faces]).sum(axis=1))
        >= _FEWEST_INNER
    )
    if not (kept := is_wide & (significance >= least)).any():
        return no_sheets(len(units))
    faces, sides, owners = (part[kept[owners]] for part in (faces, sides, owners))
    places = true_rims(fit, nodes, planes.tangents, plateaus, faces)
    halfway = places[edges[:, 0]] + fit.space.between(*places[edges.T]) / 2 + middles.sags
    faces = subdivide(faces, len(places) + sides)
    found = Sheets(np.vstack([places, halfway]), faces, np.repeat(owners, 4), significance)
    return _in_order(keep_sheets(found, kept), fit, units)


def _without_voids(
    nodes: Nodes, space: Space, plateaus: Array, faces: Array, middles: Array
) -> Array:
    """Drop the faces that span a valley, and then those at a rim that lie on the noise's tail."""
    edges, sides = edges_of(faces)
    is_faint = middles < plateaus[edges].mean(axis=1) - HALF
    dips = nodes.heights[edges].min(axis=1) - middles
    is_kept = ~(is_faint & (dips > DEEPEST_DIP))[sides].any(axis=1)
    low = np.flatnonzero(~is_kept)
    valleys, falls = orient(faces[low])[0], middles[sides[low]] - plateaus[faces[low]]
    sections = (np.sqrt(2 * np.pi) * nodes.widths) ** (len(space.periods) - 2) * np.exp(plateaus)
    missing = areas_of(legs_of(nodes.places, faces[low], space)) * (
        sections[faces[low]] * (1 - np.exp(falls))
    ).mean(axis=1)
    missing[is_on_rim(sides)[low].any(axis=1)] = np.inf
    is_kept[low] = np.bincount(valleys, missing)[valleys] < _FEWEST_MISSING
    is_low = (nodes.heights < plateaus - HALF)[faces].any(axis=1)
    is_low |= is_faint[sides].any(axis=1)
    for _ in range(_RIM_RINGS):
        is_kept[is_kept] = ~(is_low[is_kept] & is_on_rim(sides[is_kept]).any(axis=1))
    return faces[is_kept]


def _in_order(sheets: Sheets, fit: Fit, units: Array) -> Sheets:
    """Put the largest first, and in three columns turn each so that a closed one faces outwards."""
    vertices, faces, owners, significance = sheets
    legs = legs_of(vertices, faces, fit.space)
    if len(units) == 3:
        corners = vertices[faces[:, 0]]
        offsets = corners - corners[np.unique(owners, return_index=True)[1]][owners]
        volumes = np.bincount(owners, (np.cross(legs[:, 0], legs[:, 1]) * offsets).sum(axis=1))
        faces = np.where(volumes[owners, None] < 0, faces[:, ::-1], faces)
    largest = np.argsort(-np.bincount(owners, areas_of(legs * units)), kind="stable")
    owners = np.argsort(largest)[owners]
    order = np.argsort(owners, kind="stable")
    faces, owners = (part[order].astype(np.int32) for part in (faces, owners))
    return Sheets(fit.space.wrap(vertices), faces, owners, significance[largest])
