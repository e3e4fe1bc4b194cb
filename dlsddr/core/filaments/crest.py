"""String nodes along the ridges of a density, and measure how they stand out."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import Fit, Motion
from dlsddr.core.ascent.status import Status
from dlsddr.core.jit import Array, kernel, plain, take
from dlsddr.core.sample.geometry import Space

# Across the ridge, in thicknesses. Near a junction only the far ones clear the other arms.
_FLANKS = np.array([1.0, 2.0, 3.5])
# The ridge that a hard edge, or the foot of a far higher one, leaves may be so far above a flank.
_OVERSHOOT = 1.5
_SPAN = 5.0  # in radii, the length on which a field's errors are correlated
# Every ridge has seeds close by, so those that take longer than this add nothing.
_MOST_STEPS = 12
_NEIGHBOURS = 12
_ON_FLAT = 0.1  # the share of the density that flats give there
# A sheet bends less than this along, for each unit across. A curve, a lump or a crossing does not.
_FLATNESS = 0.5


class Nodes(NamedTuple):
    places: Array  # (N, D)
    radii: Array  # (N,) the resolution: about the ridge's thickness
    heights: Array  # (N,) log density
    widths: Array  # (N,) the standard deviation across the ridge, in its widest direction
    spans: Array  # (N,) the length on which the field's errors are correlated


class Links(NamedTuple):
    pairs: Array  # (E, 2) ascending
    dips: Array  # (E,) how far the log density falls below that of the lower end
    spans: Array  # (E,) its length, over that on which the model's errors are correlated
    scores: Array  # (E,) how far its middle stands above its flanks, in standard errors
    slants: Array  # (E,) the squared sine of its angle to the ridge, at the end where that is less
    is_on_flat: Array  # (E,)


def find_nodes(fit: Fit, seeds: Array, motion: Motion) -> Nodes:
    """Move the ``seeds`` (n, D) onto the ridge, and keep those that stand above their flanks."""
    dim = motion.ridge_dim
    ascent = fit.field.move(seeds, Motion(min(motion.max_iter, _MOST_STEPS), dim), fit.reach)
    places = fit.space.wrap(ascent.ends[ascent.status == Status.CONVERGED])
    nodes, axes, is_flat = nodes_at(fit, places, dim)
    kept = np.flatnonzero(is_flat | (dim == 1))
    kept = kept[_one_in_each_cell(places[kept], nodes.radii[kept], nodes.heights[kept])]
    nodes, axes = take(nodes, kept), axes[kept]
    return take(nodes, contrast(fit, nodes.places, nodes.heights, nodes.spans, axes[:, dim:]) > 0.3)


def nodes_at(fit: Fit, places: Array, dim: int) -> tuple[Nodes, Array, Array]:
    """Describe ``places`` on a ridge of ``dim`` dimensions.

    Also return their axes (n, D, D): unit vectors along, and then steps of one thickness across.
    And mark those at which the field bends far less along than across.
    """
    found = fit.field.at(places, 2)
    values, vectors = np.linalg.eigh(-found.hessian)
    widths = 1 / np.sqrt(np.maximum(values[:, dim:], 1e-300))
    scales = np.maximum(widths[:, 0], 0.35 * _scale_along(found.stiffness, vectors[:, :, dim - 1]))
    radii = fit.field.node_radii(scales, widths[:, 0], dim)
    axes = vectors.mT * np.c_[np.ones((len(places), dim)), widths][:, :, None]
    is_flat = np.abs(values[:, :dim]).max(axis=1) < _FLATNESS * values[:, dim]
    return Nodes(places, radii, found.height, widths[:, 0], _SPAN * scales), axes, is_flat


def _scale_along(stiffness: Array, directions: Array) -> Array:
    return 1 / np.sqrt(np.einsum("na,nab,nb->n", directions, stiffness, directions))


def contrast(fit: Fit, places: Array, heights: Array, spans: Array, sideways: Array) -> Array:
    """Return in standard errors how far ``places`` stand above the highest of their flanks.

    ``sideways`` (n, D - d, D) are steps of one thickness. Each side may fall near or far.
    """
    shifts = np.multiply.outer(_FLANKS, np.concatenate([sideways, -sideways], axis=1))
    sides = fit.field.at((places[:, None] + shifts).reshape(-1, places.shape[1])).height
    shoulders, *flanks = sides.reshape(shifts.shape[:3])
    # On a flat top the flanks may lie beyond its edges, but a true ridge falls from its crest on.
    falls = shoulders.max(axis=1) < heights - 0.1
    highest = np.where(falls, np.min(flanks, axis=0).max(axis=1), heights)
    ratios = np.exp(np.minimum(highest - np.maximum(heights, -1e300), 0))
    # What the flats add is no overshoot: their rows were counted against the flanks.
    shares, doubted = fit.field.flats_share(places), _OVERSHOOT * ratios
    ratios = np.where(shares > _ON_FLAT, np.clip(1 - shares, ratios, doubted), doubted)
    sections = np.log(np.sqrt(2 * np.pi) * np.linalg.norm(sideways, axis=2) + 1e-300).sum(axis=1)
    log_rows = heights - fit.space.log_stretch(places) + sections
    log_rows += (places.shape[1] - sideways.shape[1]) * np.log(spans)
    # Square roots give counts a constant variance. The factor makes up for what smoothing takes.
    return 2.4 * np.exp(np.minimum(log_rows, 50) / 2) * (1 - np.sqrt(ratios))


def _one_in_each_cell(places: Array, radii: Array, heights: Array) -> Array:
    levels = np.floor(np.log2(radii))
    cells = np.c_[levels, np.floor(places / 2 ** (levels - 1)[:, None])]
    order = np.lexsort((-heights, *cells.T))
    return order[np.diff(cells[order], axis=0, prepend=np.nan).any(axis=1)]


def thin_nodes(nodes: Nodes, space: Space) -> Nodes:
    """From the highest down, keep each node that has none within its radius."""
    for _ in range(3):  # crowds may exceed the neighbours that one round sees
        nodes = take(nodes, np.argsort(-nodes.heights, kind="stable"))
        gaps, others = _nearest(nodes.places, space)
        nodes = take(nodes, _spaced(plain(others, np.int64), gaps < nodes.radii[:, None]))
    return out_of_shadow(nodes, space)


def out_of_shadow(nodes: Nodes, space: Space) -> Nodes:
    """Drop the nodes on the foot of a far higher ridge, which would lead across its valleys.

    That is within 3.5 radii of a node that stands 1.5 higher in log density.
    """
    gaps, others = _nearest(nodes.places, space)
    others = others.clip(max=len(nodes.radii) - 1)
    is_close = gaps < 3.5 * np.sqrt(nodes.radii[:, None] * nodes.radii[others])
    is_higher = nodes.heights[others] > nodes.heights[:, None] + 1.5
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


def measure_links(fit: Fit, nodes: Nodes, pairs: Array, part: int, n_parts: int) -> Links:
    pairs = np.array_split(pairs, n_parts)[part]
    starts, ends = nodes.places[pairs.T]
    ways = fit.space.between(starts, ends)
    before, heights, after = (fit.field.at(starts + at * ways).height for at in (0.25, 0.5, 0.75))
    dips = nodes.heights[pairs].min(axis=1) - np.minimum(heights, np.minimum(before, after))
    # Across the link, the ridge is as thick as the Hessian in that plane makes it.
    across = np.linalg.qr(ways[:, :, None], mode="complete")[0].mT[:, 1:]
    bends, turns = np.linalg.eigh(-across @ fit.field.at(starts + ways / 2, 2).hessian @ across.mT)
    widths = np.minimum(
        1 / np.sqrt(np.maximum(bends, 1e-300)), nodes.widths[pairs].min(axis=1)[:, None]
    )
    sideways = turns.mT @ across * widths[:, :, None]
    spans = nodes.spans[pairs].min(axis=1)
    tangents = np.linalg.eigh(fit.field.at(np.r_[starts, ends], 2).hessian)[1][:, :, -1]
    along = (tangents.reshape(2, *ways.shape) * ways).sum(axis=2) ** 2
    slants = 1 - along.max(axis=0) / ((ways**2).sum(axis=1) + 1e-300)
    scores = contrast(fit, starts + ways / 2, heights, spans, sideways)
    is_on_flat = fit.field.flats_share(starts + ways / 2) > _ON_FLAT
    return Links(pairs, dips, np.linalg.norm(ways, axis=1) / spans, scores, slants, is_on_flat)
