"""Cut a triangulation back to where its rows are, and keep the sheets that are significant."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import AscentOptions, Fit
from dlsddr.core.filaments import evidence
from dlsddr.core.filaments.bends import sags_of
from dlsddr.core.filaments.evidence import Assessment, Threshold
from dlsddr.core.filaments.nodes import Nodes, nodes_at
from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sheets.meshes import Sheets, areas_of, keep_sheets, legs_of, no_sheets
from dlsddr.core.sheets.rims import true_rims
from dlsddr.core.sheets.stars import Planes
from dlsddr.core.sheets.topology import edges_of, is_on_rim, orient, subdivide

# Set by trial on `benchmarks.solids`. Each trades lost area against sheets where there is none.
# Rings of faces that a rim may lose, so that a step in density does not part a sheet.
_RIM_RINGS = 6
# The side of a sheet's window, in those of a curve. It is no shorter than the kernels.
_WINDOW = 1.8
# In log density, the most that a fall to the flanks counts for: about that of a Gaussian.
_DEEPEST_FALL = 4.0
# In standard errors, the most that a round place scores, which is too little to pay for its route.
_ROUND_SCORE = 2.0
# In log density. A face over a deeper valley would join two sheets that lie side by side.
_DEEPEST_DIP = 0.7
# In log density. A place so far below its sheet's plateau lies beyond a rim, or in a valley.
_FAINT = np.log(2)
# A valley within a sheet is a hole if it lacks so many rows.
_FEWEST_MISSING = 12.0


class Middles(NamedTuple):
    """Of the edges."""

    sags: Array  # (E, D) the way onto the ridge
    heights: Array  # (E,) the log density there
    scores: Array  # (E,) how far that stands above its flanks, in standard errors


def measure_edges(
    options: AscentOptions,
    roundest: float,
    fit: Fit,
    nodes: Nodes,
    planes: Planes,
    edges: Array,
    part: int,
    n_parts: int,
) -> Middles:
    edges = np.array_split(edges, n_parts)[part]
    starts, ends = nodes.places[edges.T]
    ways = fit.space.between(starts, ends)
    sags, has_arrived = sags_of(fit, middles := starts + ways / 2, ways, options)
    landed, _, roundness = nodes_at(fit, middles + sags, 2)
    sags *= ((roundness < roundest) & has_arrived)[:, None]
    # Nodes lie on chance blobs too, so it is the ways between them that must stand out.
    volumes, places = nodes.volumes[edges].mean(axis=1), middles + sags
    flanks = evidence.highest_flanks(fit, places, planes.sideways[edges[:, 0]])
    heights = fit.field.at(places).height.clip(evidence.LOWEST)
    # The error is that of the logarithm, to which empty flanks tell more: sheets have few windows.
    errors = np.sqrt(2) * np.exp(-np.minimum(heights + volumes, evidence.HIGHEST) / 2)
    scores = (heights - flanks).clip(0, _DEEPEST_FALL) / errors
    # A curve has a ridge of two dimensions too, a ribbon, but is nearly as round as it is thin.
    return Middles(sags, landed.heights, np.minimum(scores, _ROUND_SCORE / (roundness + 1e-9)))


def build_sheets(
    fit: Fit,
    nodes: Nodes,
    planes: Planes,
    plateaus: Array,
    faces: Array,
    middles: Middles,
    units: Array,
    threshold: Threshold,
) -> tuple[Sheets, Assessment]:
    """Keep the sheets that pass the ``threshold``; ``units`` (D,) order them."""
    edges, _ = edges_of(faces)
    if not len(faces := _without_voids(nodes, fit.space, plateaus, faces, middles.heights)):
        return no_sheets(len(units)), Assessment.of_nothing(len(units))
    owners, faces = orient(faces)
    areas = areas_of(legs_of(nodes.places, faces, fit.space))
    windows = areas / np.maximum(_WINDOW * nodes.windows, nodes.lengths)[faces].mean(axis=1) ** 2
    left, sides = edges_of(faces)
    sides = np.searchsorted(edges @ [len(plateaus), 1], left @ [len(plateaus), 1])[sides]
    gains = windows * evidence.gains_of(middles.scores[sides].mean(axis=1))
    # One sure sheet holds nearly all nodes, which is no reason to trust a patch in its background.
    significance, assessment = evidence.assess(
        nodes, faces[:, 0], owners, gains, windows, threshold, pools_odds=False
    )
    if not (kept := significance > threshold.least).any():
        return no_sheets(len(units)), assessment
    faces, sides, owners = (part[kept[owners]] for part in (faces, sides, owners))
    places = true_rims(fit, nodes, planes.tangents, plateaus, faces)
    halfway = places[edges[:, 0]] + fit.space.between(*places[edges.T]) / 2 + middles.sags
    faces = subdivide(faces, len(places) + sides)
    found = Sheets(np.vstack([places, halfway]), faces, np.repeat(owners, 4), significance)
    return _in_order(keep_sheets(found, kept), fit, units), assessment


def _without_voids(
    nodes: Nodes, space: Space, plateaus: Array, faces: Array, middles: Array
) -> Array:
    """Drop the faces that span a valley, and then those at a rim that lie on the noise's tail."""
    edges, sides = edges_of(faces)
    is_faint = middles < plateaus[edges].mean(axis=1) - _FAINT
    ends, volumes = nodes.heights[edges].min(axis=1), nodes.volumes[edges].mean(axis=1)
    is_faint &= evidence.contrast(plateaus[edges].mean(axis=1), middles, volumes) > evidence.CHANCE
    is_kept = ~(is_faint & (ends - middles > _DEEPEST_DIP))[sides].any(axis=1)
    low = np.flatnonzero(~is_kept)
    valleys, falls = orient(faces[low])[0], middles[sides[low]] - plateaus[faces[low]]
    sections = (np.sqrt(2 * np.pi) * nodes.widths) ** (len(space.periods) - 2) * np.exp(plateaus)
    missing = areas_of(legs_of(nodes.places, faces[low], space)) * (
        sections[faces[low]] * (1 - np.exp(falls))
    ).mean(axis=1)
    missing[is_on_rim(sides)[low].any(axis=1)] = np.inf
    is_kept[low] = np.bincount(valleys, missing)[valleys] < _FEWEST_MISSING
    is_low = (nodes.heights < plateaus - _FAINT)[faces].any(axis=1)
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
