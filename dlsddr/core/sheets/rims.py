"""Move the rim of a mesh out to where its rows end, or to the sheet that it meets."""

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.filaments.nodes import Nodes
from dlsddr.core.jit import Array
from dlsddr.core.sheets.holes import outward_ways
from dlsddr.core.sheets.topology import rim_sides

# Set on the areas of the surfaces in `benchmarks.solids`.
#: A blurred edge lies where the density has fallen to half, and long kernels spill a little more.
HALF = np.log(1.7)
# In node radii, where a rim is looked for beyond its nodes. Further follows the noise's tail.
_OUTWARDS = np.linspace(0, 3, 13)
# Another sheet stands in the way if one of so many nodes is within so many radii, and the squared
# sine of its slope is over this (35 degrees). Looser values stop a rim at its own sheet's bends.
_NEIGHBOURS, _NEAR, _STEEP = 8, 3, 1 / 3


def true_rims(fit: Fit, nodes: Nodes, tangents: Array, plateaus: Array, faces: Array) -> Array:
    """Return the places (N, D) of the nodes, with those on a rim moved."""
    rims, sums, places = rim_sides(faces), np.zeros(nodes.places.shape), nodes.places.copy()
    np.add.at(sums, rims[:, :2], outward_ways(places, rims, fit.space)[:, None])
    rim = np.unique(rims[:, :2])
    ways = np.einsum("nda,ndb,nb->na", tangents[rim], tangents[rim], sums[rim])
    ways *= nodes.radii[rim, None] / (np.linalg.norm(ways, axis=1, keepdims=True) + 1e-300)
    probes = places[rim, None] + _OUTWARDS[:, None] * ways[:, None]
    heights = fit.field.at(probes.reshape(-1, ways.shape[1])).height.reshape(probes.shape[:2])
    above = np.minimum.accumulate(heights.clip(-1e9), axis=1) - plateaus[rim, None] + HALF
    # Of each step, the share that lies above half.
    steps = (above[:, :-1] / (above[:, :-1] - above[:, 1:] + 1e-12)).clip(0, 1) @ np.diff(_OUTWARDS)
    used = np.unique(faces)
    index = fit.space.kd_tree(places[used])
    gaps, near = index.query(places[rim] + steps[:, None] * ways, [*range(1, _NEIGHBOURS + 1)])
    near = used[near.clip(max=len(used) - 1)]
    offsets = fit.space.between(places[rim, None], places[near])
    rising = ways[:, None] - np.einsum("nkda,nkdb,nb->nka", tangents[near], tangents[near], ways)
    squares = (rising**2).sum(axis=2)
    is_met = (squares > _STEEP * nodes.radii[rim, None] ** 2) & (gaps < _NEAR * nodes.radii[near])
    meetings = np.where(is_met, (offsets * rising).sum(axis=2) / (squares + 1e-300), np.inf)
    meetings[meetings < -1] = np.inf
    places[rim] += np.minimum(steps, meetings.min(axis=1).clip(0))[:, None] * ways
    return places
