"""Gather linked rows into microclusters, and join those for as long as no valley lies between them.

Groups are joined in the order of their links over the product of their volumes, as in Paris
(Bonald et al.). A group's volume is the weight of all its rows' links.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, triu

from dlsddr.core.graph.bottlenecks import least_significance, sags, significance
from dlsddr.core.graph.links import disjoint_pairs, links_between, members
from dlsddr.core.jit import Array
from dlsddr.core.modes.basins import best_of_each
from dlsddr.core.modes.saddles import pair_names

# Set by trial on `benchmarks.wide`.
# The fewest rows of a microcluster that has links. More are quicker, and miss smaller clusters.
_MICROCLUSTER_ROWS = 8
# The partners that a group is tested against. More give chance more ways to join it.
_PARTNERS = 3
# The share of the nodes that may move at once, and the moves after each round. If all moved, two
# could swap for ever.
_MOVING_SHARE, _MOVES = 0.7, 2
# A round ends once it has joined one pair for so many that are left. Fewer take more rounds.
_LEFT_PER_JOIN = 8


class Joined(NamedTuple):
    microclusters: Array  # (n,) of each row; some of the S microclusters may have none
    pairs: Array  # (E, 2) the microclusters through which groups were joined, in order
    significance: Array  # (E,) of the valley there
    sags: Array  # (E,) by what factor its links fell short
    distinctness: Array  # (S,) the significance of the weakest valley around each one's cluster


def gather_microclusters(links: csr_array) -> Array:
    """Return the microcluster (n,) of each row: a group of a dozen or so that are close."""
    microclusters = np.arange(links.shape[0])
    while True:
        sizes, volumes, listed = np.bincount(microclusters), links.sum(axis=1), links.tocoo()
        wanting = np.flatnonzero(
            (sizes[listed.row] < _MICROCLUSTER_ROWS) & (listed.row != listed.col)
        )
        if not len(wanting):
            return microclusters
        pairs = np.c_[listed.row[wanting], listed.col[wanting]]
        closeness = listed.data[wanting] / volumes[pairs[:, 0]] / volumes[pairs[:, 1]]
        best = np.zeros(len(sizes))
        np.maximum.at(best, pairs[:, 0], closeness)
        # A group waits for a close partner. One that is left over may be of another cluster.
        near = np.flatnonzero(closeness >= best[pairs[:, 0]] / 2)
        pairs = pairs[near[np.argsort(-closeness[near])]]
        pairs = pairs[disjoint_pairs(pairs)]
        names = np.unique(_renamed(pairs, len(sizes)), return_inverse=True)[1]
        microclusters, links = names[microclusters], links_between(links, names, names.max() + 1)


def climb(links: csr_array, groups: Array, rng: np.random.Generator) -> Array:
    """Return the node (n,) whose group each node should take: itself, or a neighbour there.

    That is the group whose links to the node most exceed its share of all, as in Louvain's method.
    A node is a row or a microcluster.
    """
    degrees, leaders = links.sum(axis=1), np.arange(len(groups))
    sums = (links @ members(groups, groups.max() + 1)).tocoo()
    is_own, own = sums.col == groups[sums.row], degrees[sums.row]
    others = np.bincount(groups, degrees)[sums.col] - is_own * own
    gains = sums.data - own * others / degrees.sum() + is_own * (1e-9 - links.diagonal()[sums.row])
    best = np.zeros(len(groups))
    np.maximum.at(best, sums.row, gains)
    is_best, wanted = gains == best[sums.row], groups.copy()
    wanted[sums.row[is_best]] = sums.col[is_best]
    # Only the test may end a whole group.
    may_move = 2 * degrees < np.bincount(groups, degrees)[groups]
    may_move &= rng.random(len(groups)) < _MOVING_SHARE
    moving = np.flatnonzero((wanted != groups) & may_move)
    theirs = links[moving].tocoo()
    pulls = theirs.data * (groups[theirs.col] == wanted[moving][theirs.row])
    leaders[moving] = theirs.col[best_of_each(theirs.row, pulls, 1)]
    return leaders


def join_microclusters(links: csr_array, microclusters: Array, rng: np.random.Generator) -> Joined:
    """Join groups of ``microclusters`` (n,) until a valley parts each from its partners."""
    count, least = microclusters.max() + 1, least_significance(len(microclusters))
    groups, versions = np.arange(count), np.arange(count)
    valleys: dict[int, float] = {}  # by the versions of the two groups
    joins = [(np.empty((0, 2), int), np.empty(0), np.empty(0))]
    while True:
        for _ in range(_MOVES):
            microclusters = microclusters[climb(links, groups[microclusters], rng)]
        microcluster_links = links_between(links, microclusters, count)
        volumes = np.bincount(groups, microcluster_links.sum(axis=1), count)
        bridges = _bridges(microcluster_links, groups, volumes)
        pairs, names = groups[bridges], pair_names(versions[groups[bridges]])
        new = np.flatnonzero(~np.isin(names, list(valleys)))
        tested, across, chords = _test(links, groups[microclusters], pairs[new])
        tested, found = new[tested], significance(across, chords)
        is_valley = found > least
        valleys |= zip(names[tested[is_valley]].tolist(), found[is_valley].tolist(), strict=True)
        if not len(closed := tested[~is_valley]):
            break
        joins.append((bridges[closed], found[~is_valley], (chords / (across + 1))[~is_valley]))
        groups = _renamed(pairs[closed], count)[groups]
        versions[pairs[closed, 0]] = versions.max() + 1 + np.arange(len(closed))
        microclusters = climb(microcluster_links, groups, rng)[microclusters]
    # With no link to another group, the chord is about half of a group's own.
    distinctness = significance(np.zeros(count), volumes / 4).clip(least + 1e-6)
    np.minimum.at(distinctness, pairs.ravel(), np.repeat([valleys[name] for name in names], 2))
    joined = map(np.concatenate, zip(*joins, strict=True))
    return Joined._make([microclusters, *joined, distinctness[groups]])


def _test(links: csr_array, groups: Array, pairs: Array) -> tuple[Array, Array, Array]:
    """Test ``pairs``, the closest first, until a fair share have no valley. Those share no group.

    Return which were tested, and their `sags`.
    """
    left, parts, n_closed = np.arange(len(pairs)), [(np.empty(0, int), *np.empty((2, 0)))], 0
    while len(left) > _LEFT_PER_JOIN * n_closed:
        chosen = left[disjoint_pairs(pairs[left])]
        parts.append((chosen, *sags(links, groups, pairs[chosen])))
        closed = chosen[significance(*parts[-1][1:]) <= least_significance(len(groups))]
        left = np.setdiff1d(left[~np.isin(pairs[left], pairs[closed]).any(axis=1)], chosen)
        n_closed += len(closed)
    return tuple(map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[return-value]


def _bridges(microcluster_links: csr_array, groups: Array, volumes: Array) -> Array:
    """Return two linked microclusters (E, 2) for each group and partner, the closest first."""
    between = triu(links_between(microcluster_links, groups, len(groups)), 1, "coo")
    pairs, weights = np.c_[between.row, between.col], between.data
    closeness = weights / volumes[pairs].prod(axis=1)
    # A large group is close to nothing, though it may take most of the links out of a small one.
    outward = np.bincount(pairs.ravel(), weights.repeat(2), len(groups))
    is_near = _PARTNERS * weights > outward[pairs].min(axis=1)
    is_near[best_of_each(pairs.ravel(), closeness.repeat(2), _PARTNERS) // 2] = True
    names = pair_names(pairs[is_near])
    listed = triu(microcluster_links, 1, "coo")
    ends = np.c_[listed.row, listed.col]
    own = np.flatnonzero(np.isin(theirs := pair_names(groups[ends]), names))
    strongest = ends[own[best_of_each(theirs[own], listed.data[own], 1)]]
    return strongest[np.argsort(-closeness[is_near][np.argsort(names)], kind="stable")]


def _renamed(pairs: Array, count: int) -> Array:
    names = np.arange(count)
    names[pairs[:, 1]] = pairs[:, 0]
    return names
