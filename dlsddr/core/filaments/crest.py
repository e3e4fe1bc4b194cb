"""String nodes along the ridges of a sum of pieces, and measure how they stand out."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.mean_shift import ascend
from dlsddr.core.ascent.status import Status
from dlsddr.core.jit import Array, kernel, plain, take
from dlsddr.core.local.pieces import Pieces, unpack, window_rows
from dlsddr.core.ratios.log_density import derivatives
from dlsddr.core.sample.geometry import Space

# Along a piece's long axis, in its standard deviations.
_SEEDS = np.array([-1.1, -0.37, 0.37, 1.1])
# Across the ridge, in thicknesses. Near a junction only the far ones clear the other arms.
_FLANKS = np.array([2.0, 3.5])
# The ridge that a hard edge leaves may stand this much above its inner flank.
_OVERSHOOT = 1.2
# Every ridge has seeds close by, so those that take longer than this add nothing.
_MOST_STEPS = 12
_NEIGHBOURS = 12
_LEAST_SCORE = 1.0
# In radii, and in log density.
_SHADOW, _SHADOW_DEPTH = 3.5, 1.5


class Nodes(NamedTuple):
    places: Array  # (N, D)
    radii: Array  # (N,) the resolution: about the ridge's thickness
    heights: Array  # (N,) log density
    widths: Array  # (N,) the standard deviation across the ridge, in its widest direction


class Links(NamedTuple):
    pairs: Array  # (E, 2) ascending
    dips: Array  # (E,) how far the log density falls below that of the lower end
    spans: Array  # (E,) its length, over that on which the model's errors are correlated
    scores: Array  # (E,) how far its middle stands above its flanks, in standard errors


def find_nodes(pieces: Pieces, max_iter: int, which: slice) -> Nodes:
    """Move points of the pieces ``which`` onto the ridge, and keep those that rise above it."""
    means, precisions = unpack(pieces, which)
    values, vectors = np.linalg.eigh(precisions)
    axes = vectors[:, :, 0] / np.sqrt(values[:, :1])
    seeds = (means[:, None] + _SEEDS[:, None] * axes[:, None]).reshape(-1, means.shape[1])
    ascent = ascend(pieces, seeds, max_iter=min(max_iter, _MOST_STEPS), ridge_dim=1)
    places = pieces.space.wrap(ascent.ends[ascent.status == Status.CONVERGED])
    heights, hessian, stiffness = derivatives(pieces, places, "height", "hessian", "stiffness")
    values, vectors = np.linalg.eigh(-hessian)
    widths = 1 / np.sqrt(np.maximum(values[:, 1:], 1e-300))
    radii = np.maximum(widths[:, 0], 0.5 * _scale_along(stiffness, vectors[:, :, 0]))
    kept = _one_in_each_cell(places, radii, heights)
    nodes = take(Nodes(places, radii, heights, widths[:, 0]), kept)
    sideways = (vectors[kept, :, 1:] * widths[kept, None]).mT
    scores = _contrast(pieces, nodes.places, nodes.heights, stiffness[kept], sideways)
    return take(nodes, scores > _LEAST_SCORE)


def _scale_along(stiffness: Array, directions: Array) -> Array:
    return 1 / np.sqrt(np.einsum("na,nab,nb->n", directions, stiffness, directions))


def _contrast(
    pieces: Pieces, places: Array, heights: Array, stiffness: Array, sideways: Array
) -> Array:
    """Return in standard errors how far ``places`` stand above the highest of their flanks.

    ``sideways`` (n, D - 1, D) are steps of one thickness. Each side may fall near or far.
    """
    shifts = np.multiply.outer(_FLANKS, np.concatenate([sideways, -sideways], axis=1))
    (flanks,) = derivatives(
        pieces, (places[:, None] + shifts).reshape(-1, places.shape[1]), "height"
    )
    highest = flanks.reshape(shifts.shape[:3]).min(axis=0).max(axis=1)
    ratios = np.exp(np.minimum(highest - np.maximum(heights, -1e300), 0))
    # Square roots give counts a constant variance.
    return np.sqrt(window_rows(pieces, places, heights, stiffness)) * (
        1 - np.sqrt(_OVERSHOOT * ratios)
    )


def _one_in_each_cell(places: Array, radii: Array, heights: Array) -> Array:
    levels = np.floor(np.log2(radii))
    cells = np.c_[levels, np.floor(places / 2 ** (levels - 1)[:, None])]
    order = np.lexsort((-heights, *cells.T))
    return order[np.diff(cells[order], axis=0, prepend=np.nan).any(axis=1)]


def thin_nodes(nodes: Nodes, space: Space) -> Nodes:
    """From the highest down, keep each node that has none within its radius."""
    for _ in range(2):  # crowds may exceed the neighbours that one round sees
        nodes = take(nodes, np.argsort(-nodes.heights, kind="stable"))
        gaps, others = _nearest(nodes.places, space)
        nodes = take(nodes, _spaced(plain(others, np.int64), gaps < nodes.radii[:, None]))
    return out_of_shadow(nodes, space)


def out_of_shadow(nodes: Nodes, space: Space) -> Nodes:
    """Drop the nodes on the foot of a far higher ridge, which would lead across its valleys."""
    gaps, others = _nearest(nodes.places, space)
    others = others.clip(max=len(nodes.radii) - 1)
    is_close = gaps < _SHADOW * np.sqrt(nodes.radii[:, None] * nodes.radii[others])
    is_higher = nodes.heights[others] > nodes.heights[:, None] + _SHADOW_DEPTH
    return take(nodes, ~(is_close & is_higher).any(axis=1))


def _nearest(places: Array, space: Space) -> tuple[Array, Array]:
    return space.kd_tree(places).query(places, list(range(2, _NEIGHBOURS + 2)))


@kernel
def _spaced(others: Array, is_close: Array) -> Array:
    kept = np.ones(len(others), np.bool_)
    for node in range(len(others)):
        for rank in range(others.shape[1]):
            if is_close[node, rank] and others[node, rank] < node and kept[others[node, rank]]:
                kept[node] = False
    return kept


def nearby_pairs(nodes: Nodes, space: Space, reach: float) -> Array:
    """Return the pairs (E, 2) of nodes that are at most ``reach`` radii apart."""
    gaps, others = _nearest(nodes.places, space)
    own, rank = np.nonzero(np.isfinite(gaps))
    pairs, gaps = np.c_[own, others[own, rank]], gaps[own, rank]
    pairs = pairs[gaps < reach * np.sqrt(nodes.radii[pairs].prod(axis=1))]
    count = max(len(nodes.radii), 1)
    return np.column_stack(np.divmod(np.unique(np.sort(pairs, axis=1) @ [count, 1]), count))


def measure_links(pieces: Pieces, nodes: Nodes, pairs: Array, part: int, n_parts: int) -> Links:
    pairs = np.array_split(pairs, n_parts)[part]
    starts, ends = nodes.places[pairs.T]
    ways = pieces.space.between(starts, ends)
    middles = starts + ways / 2
    heights, stiffness = derivatives(pieces, middles, "height", "stiffness")
    quarters = (derivatives(pieces, middles + side * ways, "height")[0] for side in (-0.25, 0.25))
    dips = nodes.heights[pairs].min(axis=1) - np.minimum(heights, np.minimum(*quarters))
    lengths = np.linalg.norm(ways, axis=1)
    axes = np.linalg.qr(ways[:, :, None], mode="complete")[0].mT
    sideways = axes[:, 1:] * nodes.widths[pairs].min(axis=1)[:, None, None]
    spans = lengths / (np.sqrt(2 * np.pi) * _scale_along(stiffness, axes[:, 0]))
    return Links(pairs, dips, spans, _contrast(pieces, middles, heights, stiffness, sideways))
