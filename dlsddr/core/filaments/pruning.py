"""Keep the part of a network that is likeliest to be real (a prize-collecting subgraph).

Each link adds its gain, and each free end costs a price. So a faint stretch stays where it joins
two sure ones, and goes where it leads nowhere.
"""

import numpy as np

from dlsddr.core.filaments.branches import cut_links, find_branches, links_of, values_at
from dlsddr.core.filaments.evidence import (
    Assessment,
    Links,
    Pruned,
    Threshold,
    assess,
    significance_of,
)
from dlsddr.core.filaments.gaps import chance_gaps
from dlsddr.core.filaments.network import neighbour_table
from dlsddr.core.filaments.nodes import Nodes
from dlsddr.core.jit import Array, compiled, concatenate, take
from dlsddr.core.modes.tree import connect
from dlsddr.core.sample.geometry import Space

# That of three standard errors. If it rose with the threshold, so would the gaps that are bridged.
_END_PRICE = 4.5
# Set by trial on `benchmarks.maps` and `benchmarks.clumps`.
# Clumps line up by chance far more often than they lie in a plane, so a curve of them pays up to
# this many times as much. More loses real curves of clumps.
_MOST_DOUBT = 2.0
# A branch between junctions is credited with so many ends, and one of so few links always stays.
# More of either closes more loops, false ones too.
_SPARED_ENDS, _SHORT_BRANCH = 3, 6


def prune(nodes: Nodes, links: Links, space: Space, threshold: Threshold) -> Pruned:
    """Keep the ``links`` of the networks and the side branches that pass the ``threshold``."""
    count, size = nodes.places.shape
    table = neighbour_table(count, links.pairs)
    while _cut_losses(links, table):
        pass
    if (table >= 0).any():
        bridges = chance_gaps(nodes, space, table, 2 * _END_PRICE)
        links = concatenate([take(links, _are_in(table, links)), bridges])
        links = take(links, np.lexsort(links.pairs.T[::-1]))
        table = neighbour_table(count, links.pairs)
    # If nothing is worth its ends, the best stretch still tells how near it came.
    elif not len((links := take(links, links.gains > 0)).gains):
        return Pruned(links.pairs, links.gains, Assessment.of_nothing(size))
    owners, degrees = connect(links.pairs, count)[links.pairs[:, 0]], (table >= 0).sum(axis=1)
    gains = links.gains - _END_PRICE * (degrees[links.pairs] == 1).sum(axis=1)
    significance, assessment = assess(
        nodes,
        links.pairs[:, 0],
        owners,
        gains,
        links.windows,
        threshold,
        _MOST_DOUBT,
        pools_odds=True,
    )
    is_kept = significance[owners] > threshold.least
    while True:
        pairs, own, is_weak = _weigh_branches(links, table, threshold.least)
        if not is_weak.any():
            break
        cut_links(table, pairs[is_weak])
    own = np.minimum(own, values_at(links.pairs, significance[owners], pairs))
    kept = np.flatnonzero(values_at(links.pairs, is_kept, pairs))
    kept = kept[np.lexsort((pairs := np.sort(pairs, axis=1))[kept].T[::-1])]
    return Pruned(pairs[kept], own[kept].clip(threshold.least), assessment)


def _are_in(table: Array, links: Links) -> Array:
    return (table[links.pairs[:, 0]] == links.pairs[:, 1:]).any(axis=1)


def _weigh_branches(links: Links, table: Array, least: float) -> tuple[Array, Array, Array]:
    """Return the table's links (S, 2), their branches' significance, and which of them must go.

    One between junctions spares two ends. If it is short, it stays for their sake at any threshold.
    """
    branches = find_branches(table)
    pairs, owners = links_of(branches)
    gains = np.bincount(owners, values_at(*links[:2], pairs), len(branches.tips))
    is_inner = (branches.degrees != 1).all(axis=1)
    significance = significance_of(gains + _SPARED_ENDS * _END_PRICE * is_inner)
    is_spared = is_inner & (np.bincount(owners, minlength=len(gains)) <= _SHORT_BRANCH)
    is_weak = ((significance < least) & ~is_spared) | (gains < -2 * _END_PRICE)
    return pairs, significance[owners], is_weak[owners]


def _cut_losses(links: Links, table: Array) -> bool:
    """Cut the stretch of each branch that loses most; tell whether there was any."""
    branches = find_branches(table)
    if not len(branches.tips):
        return False
    pairs, owners = links_of(branches)
    # A cut saves the price of a free end, is free at a junction, and makes a new end in a loop.
    at_tips = _END_PRICE * np.array([0, -1, 1, 0])[branches.degrees.clip(max=3)]
    losses, firsts, lasts = _worst_stretches(values_at(*links[:2], pairs), owners, at_tips)
    # Only the worst at each junction goes, as the others may then join up.
    ranks, worst = np.argsort(np.argsort(losses, kind="stable")), np.full(len(table), len(losses))
    np.minimum.at(worst, branches.tips, ranks[:, None])
    is_cut = (losses < 0) & (worst[branches.tips] == ranks[:, None]).all(axis=1)
    places = np.arange(len(pairs))
    cut_links(table, pairs[is_cut[owners] & (places >= firsts[owners]) & (places < lasts[owners])])
    return bool(is_cut.any())


@compiled
def _worst_stretches(gains: Array, owners: Array, at_tips: Array) -> tuple[Array, Array, Array]:
    """Return the least worth of a stretch of each branch, and its range (Kadane's algorithm).

    Its worth is its gains, and the price of the ends that it spares. At a tip that is ``at_tips``.
    """
    losses = np.zeros(len(at_tips))
    firsts, lasts = np.zeros(len(at_tips), np.int64), np.zeros(len(at_tips), np.int64)
    total, since = 0.0, 0
    for k in range(len(gains)):
        branch = owners[k]
        if k == 0 or owners[k - 1] != branch:
            total, since = at_tips[branch, 0], k
        elif total > _END_PRICE:
            total, since = _END_PRICE, k
        total += gains[k]
        is_last = k == len(gains) - 1 or owners[k + 1] != branch
        worth = total + (at_tips[branch, 1] if is_last else _END_PRICE)
        if worth < losses[branch]:
            losses[branch], firsts[branch], lasts[branch] = worth, since, k + 1
    return losses, firsts, lasts
