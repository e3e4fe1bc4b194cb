"""Link nodes on a ridge into a network, and prune the branches that are not significant.

Short links come first, and one that would close a small loop is left out. So a curve is one chain,
and a side ridge, which always stops short of the one that it meets, is joined to it.
"""

import heapq
from typing import NamedTuple

import numpy as np

from dlsddr.core.filaments.crest import Links, Nodes
from dlsddr.core.filaments.curves import Curves, no_curves
from dlsddr.core.jit import Array, kernel, plain
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.scaling import weighted_quantiles

# Lengths are in node radii.
#: The longest link.
REACH = 6.0
_SHORTEST_LOOP = 14.0
_SHORTEST_BRANCH = 4.0
_SHORTEST_ALONE = 7.0  # a curve by itself is longer than its flanks are apart
_SAME_JUNCTION = 2.5
# In log density. A link over a deeper valley would join two ridges that run side by side.
_DEEPEST_DIP = 0.7
# A short branch this far below its junction is the slope of the curve that it leaves.
_FAINT = 2.0
# A node this far below both of its neighbours lies in the valley between two curves.
_VALLEY = 1.0
# Ends are joined if they face each other this well, and fewer standard errors of rows are missing.
_FACING, _CHANCE_GAP = 0.9, 5.0
_MOST_LINKS = 8
# A crest is where the noise is highest, so it scores this much by chance.
_CHANCE = 1.5
# A stretch within a curve is cut once its scores fall this far short of that, in all.
_GAP = 4.0
# In standard errors. Of two weak branches, the one that turns aside goes first.
_SIDEWAYS = 6.0
_USUAL_WIDTHS, _MOST_HANDICAP = 1.65, 4.0


class Branches(NamedTuple):
    """The stretches between ends and junctions. A loop ends on its start."""

    path: Array  # (V,) nodes, branch after branch
    owners: Array  # (V,)
    tips: Array  # (F, 2) the first and the last node
    degrees: Array  # (F, 2) of those; 2 for a free loop


def build_network(nodes: Nodes, links: Links, space: Space, units: Array, least: float) -> Curves:
    """Keep the curves that stand out by ``least`` standard errors; ``units`` (D,) order them."""
    links = links._replace(scores=links.scores / _handicaps(nodes, links))
    pairs, dips = links.pairs[links.dips < _DEEPEST_DIP], links.dips[links.dips < _DEEPEST_DIP]
    lengths = _lengths(nodes, space, pairs)
    order = np.lexsort((*pairs.T, lengths * np.exp(2 * np.maximum(dips, 0))))
    limits = _SHORTEST_LOOP * nodes.radii[pairs[order]].max(axis=1)
    table = _link(len(nodes.radii), plain(pairs[order], np.int64), lengths[order], limits)
    _prune(nodes, links, space, table, least)
    _bridge_gaps(nodes, links, space, table)
    _trim_ends(nodes, table)
    _fuse_junctions(nodes, space, table)
    return _as_curves(nodes, links, space, table, units)


def _handicaps(nodes: Nodes, links: Links) -> Array | float:
    """Return how much more is asked of links that are wider than the map's sure curves.

    Where the structure is fine, the rows of a wide faint ridge come in clumps, and not one by one.
    """
    widths = np.sqrt(nodes.radii[links.pairs].prod(axis=1))
    sureness = links.spans * np.maximum(links.scores - 2 * _CHANCE, 0)
    if not sureness.any():
        return 1.0
    (usual,) = weighted_quantiles(widths, sureness, [0.5])
    return np.clip(widths / (_USUAL_WIDTHS * usual), 1, _MOST_HANDICAP)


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


@kernel
def _walk(table: Array, degrees: Array) -> tuple[Array, Array]:
    path, owners, count, branch = (
        np.empty(table.size, np.int64),
        np.empty(table.size, np.int64),
        0,
        0,
    )
    unused = table >= 0
    for loops in (False, True):
        for start in range(len(table)):
            for first in range(table.shape[1] if loops or degrees[start] != 2 else 0):
                if not unused[start, first]:
                    continue
                node, slot, path[count], owners[count] = start, first, start, branch
                count += 1
                while slot >= 0:
                    unused[node, slot], behind, node, slot = False, node, table[node, slot], -1
                    path[count], owners[count] = node, branch
                    count += 1
                    for other in range(table.shape[1]):
                        if table[node, other] == behind:
                            unused[node, other] = False
                        elif unused[node, other] and degrees[node] == 2:
                            slot = other
                branch += 1
    return path[:count], owners[:count]


def _branches(table: Array) -> Branches:
    degrees = (table >= 0).sum(axis=1)
    path, owners = _walk(table, degrees)
    tips = np.c_[path[np.diff(owners, prepend=-1) > 0], path[np.diff(owners, append=len(path)) > 0]]
    return Branches(path, owners, tips, degrees[tips])


def _steps(branches: Branches) -> tuple[Array, Array]:
    """Return the two nodes (S, 2) and the branch of every link."""
    inside = np.flatnonzero(np.diff(branches.owners) == 0)
    return np.c_[branches.path[inside], branches.path[inside + 1]], branches.owners[inside]


def _lengths(nodes: Nodes, space: Space, pairs: Array) -> Array:
    return np.linalg.norm(space.between(*nodes.places[pairs.T]), axis=1)


def _reaches(nodes: Nodes, space: Space, branches: Branches) -> Array:
    """Return each branch's length in radii."""
    pairs, owners = _steps(branches)
    return np.bincount(owners, _lengths(nodes, space, pairs) / nodes.radii[pairs].max(axis=1))


def _significance(owners: Array, gains: Array, spans: Array) -> Array:
    return np.bincount(owners, gains) / np.sqrt(np.maximum(np.bincount(owners, spans), 1))


def _evidence(links: Links, pairs: Array) -> tuple[Array, Array]:
    """Return what each link scores beyond chance, and its length in spans."""
    codes = [1 << 32, 1]
    known, wanted = links.pairs @ codes, np.sort(pairs, axis=1) @ codes
    at = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    spans = links.spans[at] * (known[at] == wanted)  # a fused junction has links never measured
    return spans * (np.maximum(links.scores[at], 0) - _CHANCE), spans


@kernel
def _weak_stretches(gains: Array, owners: Array, is_free: Array) -> Array:
    """Mark the stretch of each branch that loses most: any at a free end, else a clear one."""
    weak, start = np.zeros(len(gains), np.bool_), 0
    for stop in range(1, len(gains) + 1):
        if stop < len(gains) and owners[stop] == owners[start]:
            continue
        worst, first, last, since, total = (
            0.0,
            start,
            start,
            start,
            0.0 if is_free[owners[start], 0] else _GAP,
        )
        for k in range(start, stop):
            if total > _GAP:
                since, total = k, _GAP
            total += gains[k]
            loss = total - (_GAP if k == stop - 1 and is_free[owners[k], 1] else 0.0)
            if loss < worst:
                worst, first, last = loss, since, k + 1
        weak[first:last], start = True, stop
    return weak


def _into_valleys(heights: Array, owners: Array) -> Array:
    """Mark both links of each node that lies far below the one before and the one after it."""
    rises = heights[:, 1] - heights[:, 0]
    is_low = (np.minimum(-rises[:-1], rises[1:]) > _VALLEY) & (np.diff(owners) == 0)
    return np.r_[is_low, False] | np.r_[False, is_low]


def _cut(table: Array, pairs: Array) -> None:
    for one, two in (pairs.T, pairs.T[::-1]):
        table[one, (table[one] == two[:, None]).argmax(axis=1)] = -1


def _sidewaysness(nodes: Nodes, space: Space, branches: Branches) -> Array:
    """Return about 1 for a branch that leaves a straight curve, and 0 for one that goes on."""
    firsts = np.flatnonzero(np.diff(branches.owners, prepend=-1))
    inner = branches.path[np.c_[firsts + 1, np.r_[firsts[1:], len(branches.path)] - 2]]
    ways = space.between(nodes.places[branches.tips], nodes.places[inner])
    ways /= np.linalg.norm(ways, axis=2, keepdims=True) + 1e-300
    sums = np.zeros(nodes.places.shape)
    np.add.at(sums, branches.tips, ways)
    return (
        ((ways * sums[branches.tips]).sum(axis=2) * (branches.degrees > 2)).max(axis=1).clip(0, 1)
    )


def _prune(nodes: Nodes, links: Links, space: Space, table: Array, least: float) -> None:
    """Cut the weakest branch at each junction, until all stand; the others may then join up."""
    while len((branches := _branches(table)).tips):
        pairs, owners = _steps(branches)
        gains, spans = _evidence(links, pairs)
        gaps = _weak_stretches(gains, owners, branches.degrees == 1)
        if (gaps := gaps | _into_valleys(nodes.heights[pairs], owners)).any():
            _cut(table, pairs[gaps])
            continue
        significance = _significance(owners, gains, spans)
        reaches, is_inner = _reaches(nodes, space, branches), branches.degrees.min(axis=1) > 2
        weak = (significance < least) | (reaches < _SHORTEST_BRANCH)
        weak |= (branches.degrees.max(axis=1) == 1) & (reaches < _SHORTEST_ALONE)
        # Near a junction the flanks hold other curves, so there the height must decide.
        means = np.bincount(owners, nodes.heights[pairs].min(axis=1)) / np.bincount(owners)
        is_faint = means < nodes.heights[branches.tips].max(axis=1) - _FAINT
        lowest = np.full(len(means), np.inf)
        np.minimum.at(lowest, owners, nodes.heights[pairs].min(axis=1))
        is_faint |= weak & (lowest < nodes.heights[branches.tips].min(axis=1) - _DEEPEST_DIP)
        weak = np.where(reaches < 2 * _SHORTEST_BRANCH, is_faint | (weak & ~is_inner), weak)
        # Loose ends go first: they chop the rest into stretches too short to be significant.
        weak &= ~is_inner if (weak & ~is_inner).any() else True
        merits = significance - _SIDEWAYS * _sidewaysness(nodes, space, branches)
        ranks = np.where(weak, np.argsort(np.argsort(merits, kind="stable")), len(weak))
        weakest = np.full(len(table), len(weak))
        np.minimum.at(weakest, branches.tips, ranks[:, None])
        doomed = weak & (weakest[branches.tips] == ranks[:, None]).all(axis=1)
        if not doomed.any():
            return
        # A branch that has a sure part loses only the rest.
        is_sure = _significance(owners, gains.clip(0), spans * (gains > 0)) >= least
        is_mixed = is_sure & (np.bincount(owners, gains < 0) > 0) & (significance < least)
        _cut(table, pairs[doomed[owners] & ~(is_mixed[owners] & (gains >= 0))])


def _bridge_gaps(nodes: Nodes, links: Links, space: Space, table: Array) -> None:
    """Join free ends across the gaps that chance leaves in a sparse curve."""
    branches = _branches(table)
    branch, side = np.nonzero(branches.degrees == 1)
    if len(branch) < 2:
        return
    pairs, owners = _steps(branches)
    lengths = np.bincount(owners, _lengths(nodes, space, pairs))[branch]
    # A curve's significance is about the root of the number of rows by which it stands out.
    rates = _significance(owners, *_evidence(links, pairs))[branch] ** 2 / lengths
    tips, counts = branches.tips[branch, side], np.bincount(branches.owners)
    back = np.minimum(counts[branch] - 1, 3)
    inner = branches.path[
        (np.cumsum(counts) - counts)[branch] + np.where(side, counts[branch] - 1 - back, back)
    ]
    places = nodes.places[tips]
    ahead = space.between(nodes.places[inner], places)
    gaps, others = (found[:, 0] for found in space.kd_tree(places).query(places, [2]))
    along = (ahead * space.between(places, places[others])).sum(axis=1)
    agrees = along > _FACING * gaps * np.linalg.norm(ahead, axis=1)
    agrees &= (gaps * rates < _CHANCE_GAP**2) & (2 * gaps < lengths)
    joined = agrees & agrees[others] & (others[others] == np.arange(len(tips)))
    table[tips[joined], (table[tips[joined]] < 0).argmax(axis=1)] = tips[others[joined]]


def _trim_ends(nodes: Nodes, table: Array) -> None:
    """End each curve where its rows fall to half: beyond that lies only the noise's tail."""
    branches, cuts = _branches(table), [np.empty((0, 2), int)]
    paths = np.split(branches.path, np.flatnonzero(np.diff(branches.owners)) + 1)
    for branch, side in np.argwhere(branches.degrees == 1):
        path = paths[branch][:: 1 - 2 * side][:8]
        loads = np.exp(nodes.heights[path] - nodes.heights[path].max())
        first = min(
            int(np.argmax(loads >= 0.5 * np.median(loads[len(path) // 2 :]))),
            (len(paths[branch]) - 2) // 2,
        )
        cuts.append(np.c_[path[:first], path[1 : first + 1]])
    _cut(table, np.vstack(cuts))


def _fuse_junctions(nodes: Nodes, space: Space, table: Array) -> None:
    """Make one crossing of two junctions that lie within the ridge's thickness."""
    branches = _branches(table)
    if not len(branches.tips):
        return
    close = (_reaches(nodes, space, branches) < _SAME_JUNCTION) & (branches.degrees.min(axis=1) > 2)
    paths = np.split(branches.path, np.flatnonzero(np.diff(branches.owners)) + 1)
    fused: set[int] = set()
    for path in (paths[branch] for branch in np.flatnonzero(close)):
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
    branches = _branches(table)
    if not len(branches.tips):
        return no_curves(len(units))
    pairs, owners = _steps(branches)
    starts, significance = (
        nodes.places[pairs[:, 0]],
        _significance(owners, *_evidence(links, pairs)),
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
