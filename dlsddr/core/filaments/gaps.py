"""Join free ends that face each other across a gap which sparse rows leave by chance."""

import numpy as np

from dlsddr.core.filaments.branches import find_branches
from dlsddr.core.filaments.evidence import Links
from dlsddr.core.filaments.nodes import Nodes
from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import Space

# Set on the sparse wires of `benchmarks.solids`. Each trades whole curves against false joins.
# The nodes behind an end that give its direction, and the cosine of the gap's angle to that.
_BEHIND, _FACING = 6, 0.8
# The other ends that each tries, and the longest gap in the nodes' reaches.
_PARTNERS, _LONGEST = 4, 3


def chance_gaps(nodes: Nodes, space: Space, table: Array, price: float) -> Links:
    """Return links over the gaps that cost less than the ``price`` of their two ends.

    Poisson rows leave out n with a probability of exp(-n), so a link's gain is -n. A long
    curve has many places for a gap, and is allowed their logarithm.
    """
    branches = find_branches(table)
    branch, side = np.nonzero(branches.degrees == 1)
    tips, sizes = branches.tips[branch, side], np.bincount(branches.owners)
    inwards = np.minimum(_BEHIND, sizes[branch] - 1)
    behind = np.cumsum(sizes)[branch] - np.where(side, 1 + inwards, sizes[branch] - inwards)
    headings = space.between(nodes.places[branches.path[behind]], nodes.places[tips])
    per_length = np.exp(nodes.heights + nodes.volumes) / (np.sqrt(4 * np.pi) * nodes.lengths)
    rates = (np.bincount(branches.owners, per_length[branches.path]) / sizes)[branch]
    ranks = [*range(2, _PARTNERS + 2)]
    gaps, near = space.kd_tree(nodes.places[tips]).query(nodes.places[tips], ranks)
    near, own = near.clip(max=len(tips) - 1), np.arange(len(tips))
    ways = space.between(nodes.places[tips, None], nodes.places[tips[near]])
    least = _FACING * gaps * np.linalg.norm(headings, axis=1, keepdims=True)
    missing = gaps * (rates[:, None] + rates[near]) / 2
    fits = np.einsum("nka,na->nk", ways, headings) > least
    fits &= gaps < _LONGEST * nodes.reaches[tips, None]
    fits &= missing < price + np.log(sizes[branch, None] + sizes[branch[near]])
    # Each end must be the other's first choice.
    chosen = np.where(fits.any(axis=1), near[own, best := fits.argmax(axis=1)], -1)
    own = np.flatnonzero((chosen > own) & (chosen[chosen] == own))
    pairs, at = np.sort(tips[np.c_[own, chosen[own]]], axis=1), (own, best[own])
    return Links(pairs, -missing[at], np.zeros(len(own)))
