"""String nodes along the places where rows have landed, and count the rows on and beside each link.

This serves the paper's preset, whose field has no heights to go by.
"""

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.ascent.field import AscentOptions, Field
from dlsddr.core.ascent.mean_shift import Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.filaments.curves import Curves, no_curves
from dlsddr.core.filaments.evidence import Assessment, Links, Threshold, dip_losses, gains_of
from dlsddr.core.filaments.network import as_curves, span
from dlsddr.core.filaments.nodes import Nodes, find_neighbours, nearby_pairs
from dlsddr.core.filaments.pruning import prune
from dlsddr.core.jit import Array
from dlsddr.core.sample.observations import Observations
from dlsddr.core.sample.scaling import Scaler

# Limits of time.
_TRACED_ROWS, _MOST_NODES = 50_000, 8000
# Set by trial on the paper's curves. Larger windows are steadier, and miss finer ridges.
# A node's radius holds so many landings, and is held to so many usual thicknesses.
_FEWEST_LANDINGS, _WIDEST = 5, 50
# In radii: half the length of a count's window, where its flanks begin, and half that of a dip's.
_WINDOW, _FLANK, _DIP_WINDOW = 3.0, 1.5, 0.75
# A smooth model makes a ridge wider than it is, so these shares of its width are tried.
_SHARES = np.array([[1.0], [0.5]])
# A ridge that is less than this times its flank does not count, however many rows show it.
_LEAST_RATIO = 1.05


def trace_landings(
    field: Field,
    reach: Reach,
    scaler: Scaler,
    options: AscentOptions,
    rows: Observations,
    least: float,
) -> tuple[Curves, Assessment]:
    """Trace the curves on which the ``rows`` land, of ``least`` significance."""
    some = slice(None, None, -(-len(rows) // _TRACED_ROWS))
    points, weights, space = rows.points[some], rows.weights[some], scaler.space
    ascent = field.move(points, options, reach)
    landed = np.flatnonzero(ascent.status == Status.CONVERGED)
    if len(landed) < 2:
        return no_curves(points.shape[1]), Assessment.of_nothing(points.shape[1])
    nodes = string_nodes(ascent.ends[landed], ascent.thickness[landed], points, weights)
    pairs = nearby_pairs(nodes, find_neighbours(nodes, space))
    pairs = span(space, nodes, pairs, nodes.heights[pairs].min(axis=1)).pairs
    pruned = prune(nodes, count_links(nodes, pairs, points, weights), space, Threshold(least))
    return as_curves(nodes, pruned, space, scaler.scales), pruned.assessment


def string_nodes(landings: Array, thickness: Array, points: Array, weights: Array) -> Nodes:
    index = KDTree(landings)
    # Where landings are sparser than the ridge is thin, they set the resolution.
    neighbours = min(len(landings), max(_FEWEST_LANDINGS, len(landings) // _MOST_NODES))
    sparseness, usual = index.query(landings, k=[neighbours])[0][:, 0], np.median(thickness)
    # A ridge that is about to vanish is infinitely thick.
    radii = np.maximum(np.minimum(thickness, 2 * usual), np.minimum(sparseness, _WIDEST * usual))
    covered, kept = np.zeros(len(landings), bool), []
    for row in np.argsort(radii, kind="stable"):
        if not covered[row]:
            covered[index.query_ball_point(landings[row], radii[row])] = True
            kept.append(row)
    reach = np.median(radii) * np.sqrt(points.shape[1] / 2)
    loads = [weights[near].sum() for near in KDTree(points).query_ball_point(landings[kept], reach)]
    radii, even = radii[kept], np.zeros(len(kept))
    return Nodes(landings[kept], radii, radii, np.log1p(loads), radii, radii, even, even, even + 1)


def count_links(nodes: Nodes, pairs: Array, points: Array, weights: Array) -> Links:
    index, found = KDTree(points), np.zeros((len(pairs), 3))
    for link, pair in enumerate(pairs):
        (start, end), radius = nodes.places[pair], nodes.radii[pair].min()
        length = np.linalg.norm(end - start) / radius + 1e-9
        half = max(_WINDOW, length / 2 + 0.5)
        reach = radius * np.sqrt(half**2 + (_FLANK + 2) ** 2 + 2 * len(start))
        near = index.query_ball_point((start + end) / 2, reach)
        offsets = (points[near] - (start + end) / 2) / radius
        dip, score = _count(offsets, weights[near], (end - start) / radius / length, length, half)
        found[link] = dip, length, score
    dips, windows, scores = found.T
    return Links(pairs, windows * gains_of(scores) - dip_losses(dips), windows)


def _count(
    offsets: Array, weights: Array, tangent: Array, length: float, half: float
) -> tuple[float, float]:
    """Return the dip in the middle of a link, and how it stands out, both in standard errors."""
    along = offsets @ tangent
    offsets = offsets - np.outer(along, tangent)
    across = offsets @ np.linalg.eigh((offsets.T * weights) @ offsets)[1][:, -1]
    inside, places = weights * (np.abs(along) < half), np.array([[0], [-1 - _FLANK], [1 + _FLANK]])
    on, *flanks = (np.abs(across / _SHARES - places[..., None]) < 1) @ inside
    near = weights * (np.abs(across) < 1)
    middle, *ends = (np.abs(along - length / 2 * np.sign(places)) < _DIP_WINDOW) @ near
    excess = np.sqrt(on) - np.sqrt(_LEAST_RATIO * np.maximum(*flanks))
    return np.sqrt(2 * min(ends)) - np.sqrt(2 * middle), np.sqrt(2) * excess.max()
