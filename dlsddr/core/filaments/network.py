"""Link nodes on a ridge into a network, and prune the branches that are not significant.

Short links come first, and one that would close a small loop is left out. So a curve is one chain,
and a side ridge, which always stops short of the one that it meets, is joined to it.
"""

import heapq

import numpy as np

from dlsddr.core.filaments.branches import (
    CHANCE,
    branch_reaches,
    cut_links,
    evidence_of,
    find_branches,
    link_lengths,
    links_of,
    significance_of,
)
from dlsddr.core.filaments.crest import Links, Nodes
from dlsddr.core.filaments.curves import Curves, keep_curves, no_curves
from dlsddr.core.filaments.pruning import DEEPEST_DIP, prune
from dlsddr.core.jit import Array, kernel, plain, take
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.scaling import weighted_quantiles

#: The longest link. Lengths are in node radii.
REACH = 6.0
_SHORTEST_LOOP = 14.0
_SAME_JUNCTION = 2.5
# Ends are joined if they face each other this well, and fewer standard errors of rows are missing.
_FACING, _CHANCE_GAP = 0.9, 7.0
_MOST_LINKS = 8
# Of a curve by itself. Fewer are the corners of a patch, or lumps with chords between them.
_FEWEST_NODES, _FEWEST_IN_LOOP = 10, 15


def build_network(nodes: Nodes, links: Links, space: Space, units: Array, least: float) -> Curves:
    """Keep the curves that stand out by ``least`` standard errors; ``units`` (D,) order them."""
    links = links._replace(scores=links.scores / _width_factors(nodes, links))
    pairs, _, _, _, slants, _ = take(links, links.dips < DEEPEST_DIP)
    lengths = link_lengths(nodes, space, pairs)
    # A link that leaves the ridge sideways counts as longer.
    order = np.lexsort((*pairs.T, lengths * np.exp(1.5 * slants)))
    limits = _SHORTEST_LOOP * nodes.radii[pairs[order]].max(axis=1)
    table = _link(len(nodes.radii), plain(pairs[order], np.int64), lengths[order], limits)
    prune(nodes, links, space, table, least)
    _bridge_gaps(nodes, links, space, table)
    _trim_ends(nodes, table)
    _fuse_junctions(nodes, space, table)
    curves = _as_curves(nodes, links, space, table, units)
    # One that meets no other may have owed its significance to the ends that it has lost.
    is_met = (np.bincount(curves.ends.ravel() + 1)[curves.ends + 1] > 2).any(axis=1)
    assert curves.significance is not None
    fewest = np.where(curves.ends[:, 0] < 0, _FEWEST_IN_LOOP, _FEWEST_NODES)
    stands = (curves.significance >= least) & (np.bincount(curves.owners) >= fewest)
    return keep_curves(curves, (is_met & (curves.ends[:, 0] >= 0)) | stands)


def _width_factors(nodes: Nodes, links: Links) -> Array | float:
    """Return how much more is asked of links that are wider than the map's sure curves.

    Where the structure is fine, the rows of a wide faint ridge come in clumps, and not one by one.
    Those of a flat are known to lie evenly.
    """
    widths = np.sqrt(nodes.radii[links.pairs].prod(axis=1))
    sureness = links.spans * np.maximum(links.scores - 2 * CHANCE, 0)
    if not sureness.any():
        return 1.0
    (usual,) = weighted_quantiles(widths, sureness, [0.5])
    return np.maximum(widths / usual * ~links.is_on_flat, 1)


@kernel
def _link(count: int, pairs: Array, lengths: Array, limits: Array) -> Array:
    """Return each node's neighbours, padded with -1, after trying the ``pairs`` in turn."""
    table, ways = np.full((count, _MOST_LINKS), -1), np.zeros((count, _MOST_LINKS))
    degrees, seen = np.zeros(count, np.int64), np.full(count, -1)
    for e in range(len(pairs)):
        one, two = pairs[e, 0], pairs[e, 1]
        waiting = [(0.0, one)]
        while waiting and seen[two] != e:
            distance, node = heapq.heappop(waiting)
            for slot in range(degrees[node] if seen[node] != e else 0):
                if distance + ways[node, slot] < limits[e]:
                    heapq.heappush(waiting, (distance + ways[node, slot], table[node, slot]))
            seen[node] = e
        if seen[two] != e and max(degrees[one], degrees[two]) < _MOST_LINKS // 2:
            for node, other in ((one, two), (two, one)):
                table[node, degrees[node]], ways[node, degrees[node]] = other, lengths[e]
                degrees[node] += 1
    return table


def _bridge_gaps(nodes: Nodes, links: Links, space: Space, table: Array) -> None:
    """Join free ends across the gaps that chance leaves in a sparse curve."""
    branches = find_branches(table)
    branch, side = np.nonzero(branches.degrees == 1)
    if len(branch) < 2:
        return
    pairs, owners = links_of(branches)
    lengths = np.bincount(owners, link_lengths(nodes, space, pairs))[branch]
    # A curve's significance is about the root of the number of rows by which it stands out.
    rates = significance_of(owners, *evidence_of(links, pairs))[branch] ** 2 / lengths
    tips, counts = branches.tips[branch, side], np.bincount(branches.owners)
    back = np.minimum(counts[branch] - 1, 3)
    inner = branches.path[
        (np.cumsum(counts) - counts)[branch] + np.where(side, counts[branch] - 1 - back, back)
    ]
    places = nodes.places[tips]
    ahead = space.between(nodes.places[inner], places)
    # Of the nearest ends, each takes that which lies most nearly ahead, and not one beside it.
    gaps, others = space.kd_tree(places).query(places, list(range(2, min(len(tips), 8) + 1)))
    along = np.einsum("na,nka->nk", ahead, space.between(places[:, None], places[others]))
    facing = along / (gaps * np.linalg.norm(ahead, axis=1, keepdims=True) + 1e-300)
    facing *= (gaps * rates[:, None] < _CHANCE_GAP**2) & (2 * gaps < lengths[:, None])
    agrees, others = (
        facing.max(axis=1) > _FACING,
        others[np.arange(len(tips)), facing.argmax(axis=1)],
    )
    joined = agrees & agrees[others] & (others[others] == np.arange(len(tips)))
    table[tips[joined], (table[tips[joined]] < 0).argmax(axis=1)] = tips[others[joined]]


def _trim_ends(nodes: Nodes, table: Array) -> None:
    """End each curve where its rows fall to half: beyond that lies only the noise's tail."""
    branches, cuts = find_branches(table), [np.empty((0, 2), int)]
    for branch, side in np.argwhere(branches.degrees == 1):
        path = branches.nodes_of(branch)[:: 1 - 2 * side][:8]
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
    close = (branch_reaches(nodes, space, branches) < _SAME_JUNCTION) & (
        branches.degrees.min(axis=1) > 2
    )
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


def _as_curves(nodes: Nodes, links: Links, space: Space, table: Array, units: Array) -> Curves:
    branches = find_branches(table)
    if not len(branches.tips):
        return no_curves(len(units))
    pairs, owners = links_of(branches)
    starts, significance = (
        nodes.places[pairs[:, 0]],
        significance_of(owners, *evidence_of(links, pairs)),
    )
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
