"""Link the nodes on a ridge into a network, and turn what stays of that into curves.

Short and dense links come first, and one that would close a small loop is left out (a greedy
spanner). So a curve is one chain, and a side ridge, which always stops short of the one that it
meets, is joined to it.
"""

import heapq

import numpy as np

from dlsddr.core.filaments.branches import (
    cut_links,
    find_branches,
    link_lengths,
    links_of,
    values_at,
)
from dlsddr.core.filaments.curves import Curves, no_curves
from dlsddr.core.filaments.evidence import Pruned, Spanned
from dlsddr.core.filaments.nodes import Nodes
from dlsddr.core.jit import Array, compiled, plain
from dlsddr.core.sample.geometry import Space

# Set by trial on the roads of `benchmarks.maps`.
# In node radii. Shorter loops keep smaller blocks, and double a wide curve.
_SHORTEST_LOOP = 18.0
# In node radii. Junctions that are nearer are one crossing; more merges real ones.
_SAME_JUNCTION = 3.5
# The links of a node: at first half of these, and all once two junctions are one.
_MOST_LINKS = 8
# The links on each side within which a valley's shoulders lie. More cut faint stretches.
_SHOULDER_LINKS = 5
# The nodes at a free end, whose inner half gives the curve's density.
_END_NODES = 12


def span(space: Space, nodes: Nodes, pairs: Array, lowest: Array) -> Spanned:
    """Keep those of the ``pairs`` (E, 2) that make the network; ``lowest`` are their heights."""
    lengths = link_lengths(nodes, space, pairs)
    order = np.lexsort((*pairs.T, np.log(lengths + 1e-300) - lowest))
    limits = _SHORTEST_LOOP * nodes.radii[pairs[order]].max(axis=1)
    is_taken = _link(len(nodes.radii), plain(pairs[order], np.int64), lengths[order], limits)
    taken = np.sort(order[is_taken])
    return Spanned(pairs[taken], lowest[taken], shoulders(nodes.heights, pairs[taken]))


def neighbour_table(count: int, pairs: Array) -> Array:
    """Return the neighbours of each of ``count`` nodes, padded with -1."""
    table, both = np.full((count, _MOST_LINKS), -1), np.r_[pairs, pairs[:, ::-1]]
    own, others = both[np.argsort(both[:, 0], kind="stable")].T
    table[own, np.arange(len(own)) - own.searchsorted(own)] = others
    return table


def shoulders(heights: Array, pairs: Array) -> Array:
    """Return for each link the lower of the greatest ``heights`` a few links on from its ends."""
    starts, ends = np.r_[pairs, pairs[:, ::-1]].T
    order = np.argsort(starts, kind="stable")
    slots, backs = np.empty(len(starts), int), np.roll(np.arange(len(starts)), len(pairs))
    slots[order] = np.arange(len(starts)) - starts[order].searchsorted(starts[order])
    onward, is_other = heights[ends], np.arange(_MOST_LINKS // 2) != slots[backs, None]
    for _ in range(_SHOULDER_LINKS):
        table = np.full((len(heights), _MOST_LINKS // 2), -np.inf)
        table[starts, slots] = onward
        onward = np.maximum(heights[ends], np.where(is_other, table[ends], -np.inf).max(axis=1))
    return np.minimum(onward, onward[backs])[: len(pairs)]


def as_curves(nodes: Nodes, pruned: Pruned, space: Space, units: Array) -> Curves:
    """Return the curves that the ``pruned`` links make up, the longest in ``units`` (D,) first."""
    table = neighbour_table(len(nodes.radii), pruned.pairs)
    _trim_ends(nodes, table)
    _fuse_junctions(nodes, space, table)
    return _in_order(nodes, pruned, space, table, units)


@compiled
def _link(count: int, pairs: Array, lengths: Array, limits: Array) -> Array:
    """Mark each of the ``pairs`` in turn, unless those marked join it within its limit."""
    is_taken = np.zeros(len(pairs), np.bool_)
    table, ways = np.full((count, _MOST_LINKS), -1), np.zeros((count, _MOST_LINKS))
    degrees, seen, waiting = np.zeros(count, np.int64), np.full(count, -1), [(0.0, pairs.size)]
    for e in range(len(pairs)):
        one, two = pairs[e, 0], pairs[e, 1]
        is_refused = max(degrees[one], degrees[two]) >= _MOST_LINKS // 2
        waiting.clear()
        waiting.append((0.0, one))
        while waiting and not is_refused:
            distance, node = heapq.heappop(waiting)
            n_ways, seen[node] = degrees[node] if seen[node] != e else 0, e
            for slot in range(n_ways):
                if distance + ways[node, slot] < limits[e] and seen[table[node, slot]] != e:
                    heapq.heappush(waiting, (distance + ways[node, slot], table[node, slot]))
                    is_refused |= table[node, slot] == two
        if not is_refused:
            is_taken[e] = True
            for node, other in ((one, two), (two, one)):
                table[node, degrees[node]], ways[node, degrees[node]] = other, lengths[e]
                degrees[node] += 1
    return is_taken


def _trim_ends(nodes: Nodes, table: Array) -> None:
    """End each curve where its rows fall to half: beyond that lies only the noise's tail."""
    branches, cuts = find_branches(table), [np.empty((0, 2), int)]
    for branch, side in np.argwhere(branches.degrees == 1):
        path = branches.nodes_of(branch)[:: 1 - 2 * side][:_END_NODES]
        loads = np.exp(nodes.heights[path] - nodes.heights[path].max())
        first = min(
            int(np.argmax(loads >= 0.5 * np.median(loads[len(path) // 2 :]))),
            (len(branches.nodes_of(branch)) - 2) // 2,
        )
        cuts.append(np.c_[path[:first], path[1 : first + 1]])
    cut_links(table, np.vstack(cuts))


def _fuse_junctions(nodes: Nodes, space: Space, table: Array) -> None:
    """Make one crossing of two junctions that lie within the ridge's thickness."""
    branches = find_branches(table)
    if not len(branches.tips):
        return
    pairs, owners = links_of(branches)
    reaches = np.bincount(
        owners, link_lengths(nodes, space, pairs) / nodes.radii[pairs].max(axis=1)
    )
    close = (reaches < _SAME_JUNCTION) & (branches.degrees.min(axis=1) > 2)
    fused: set[int] = set()
    for path in (branches.nodes_of(branch) for branch in np.flatnonzero(close).tolist()):
        if not fused & {*path}:
            fused |= {*path}
            centre = path[nodes.heights[path].argmax()]
            others = np.setdiff1d(table[path], [-1, *path])
            table[path] = -1
            table[centre, : len(others)] = others
            for other in others:
                slots = np.flatnonzero(np.isin(table[other], path))
                table[other, slots], table[other, slots[0]] = -1, centre


def _in_order(nodes: Nodes, pruned: Pruned, space: Space, table: Array, units: Array) -> Curves:
    branches = find_branches(table)
    if not len(branches.tips):
        return no_curves(len(units))
    pairs, owners = links_of(branches)
    starts = nodes.places[pairs[:, 0]]
    significance = np.full(len(branches.tips), pruned.significance.min())
    np.maximum.at(significance, owners, values_at(pruned.pairs, pruned.significance, pairs))
    lengths = space.lengths(starts, space.between(starts, nodes.places[pairs[:, 1]]), units)
    longest = np.argsort(-np.bincount(owners, lengths), kind="stable")
    owners = np.argsort(longest)[branches.owners]
    order = np.argsort(owners, kind="stable")
    path, knots = branches.path[order], np.unique(branches.tips[branches.degrees != 2])
    ends = np.where(branches.degrees == 2, -1, np.searchsorted(knots, branches.tips))[longest]
    return Curves(
        nodes.places[path],
        owners[order],
        nodes.radii[path],
        ends,
        nodes.places[knots],
        significance[longest],
    )
