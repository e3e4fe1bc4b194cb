"""Cut from a network the branches, and the stretches of them, that are not significant."""

import numpy as np

from dlsddr.core.filaments.branches import (
    branch_reaches,
    cut_links,
    evidence_of,
    find_branches,
    link_lengths,
    links_of,
    significance_of,
)
from dlsddr.core.filaments.crest import Links, Nodes
from dlsddr.core.jit import Array, kernel
from dlsddr.core.sample.geometry import Space

_SHORTEST_BRANCH = 4.0  # in node radii
#: In log density. A link over a deeper valley would join two ridges that run side by side.
DEEPEST_DIP = 0.7
# A short branch this far below its junction is the slope of the curve that it leaves.
_FAINT = 2.0
# A stretch within a curve is cut once its scores fall this far short of chance, in all.
_GAP = 4.0
# A valley between two curves lies this far below both, and lacks so many standard errors of rows.
_VALLEY, _SURE_GAP = 1.5, 10.0


def prune(nodes: Nodes, links: Links, space: Space, table: Array, least: float) -> None:
    """Cut the weakest branch at each junction, until all stand; the others may then join up."""
    while len((branches := find_branches(table)).tips):
        pairs, owners = links_of(branches)
        gains, spans = evidence_of(links, pairs)
        gaps = _weak_stretches(gains, owners, branches.degrees == 1)
        lengths = link_lengths(nodes, space, pairs)
        gaps |= _valleys(nodes.heights[pairs], lengths, owners, gains, spans, least)
        if gaps.any():
            cut_links(table, pairs[gaps])
            continue
        significance = significance_of(owners, gains, spans)
        reaches, is_inner = branch_reaches(nodes, space, branches), branches.degrees.min(axis=1) > 2
        weak = (significance < least) | (reaches < _SHORTEST_BRANCH)
        # Near a junction the flanks hold other curves, so there the height must decide.
        means = np.bincount(owners, nodes.heights[pairs].min(axis=1)) / np.bincount(owners)
        is_faint = means < nodes.heights[branches.tips].max(axis=1) - _FAINT
        lowest = np.full(len(means), np.inf)
        np.minimum.at(lowest, owners, nodes.heights[pairs].min(axis=1))
        is_faint |= weak & (lowest < nodes.heights[branches.tips].min(axis=1) - DEEPEST_DIP)
        # A short stretch between junctions stays for their sake, if a sure branch meets it.
        is_met = np.isin(branches.tips, branches.tips[significance >= least]).any(axis=1)
        weak = np.where(
            reaches < 2 * _SHORTEST_BRANCH, is_faint | (weak & ~(is_inner & is_met)), weak
        )
        # Loose ends go first: they chop the rest into stretches too short to be significant.
        weak &= ~is_inner if (weak & ~is_inner).any() else True
        ranks = np.where(weak, np.argsort(np.argsort(significance, kind="stable")), len(weak))
        weakest = np.full(len(table), len(weak))
        np.minimum.at(weakest, branches.tips, ranks[:, None])
        doomed = weak & (weakest[branches.tips] == ranks[:, None]).all(axis=1)
        if not doomed.any():
            return
        # A branch that has a sure part loses only the rest.
        is_sure = significance_of(owners, gains.clip(0), spans * (gains > 0)) >= least
        is_mixed = is_sure & (np.bincount(owners, gains < 0) > 0) & (significance < least)
        cut_links(table, pairs[doomed[owners] & ~(is_mixed[owners] & (gains >= 0))])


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


def _valleys(
    heights: Array, lengths: Array, owners: Array, gains: Array, spans: Array, least: float
) -> Array:
    """Mark the stretches that sink far below their branch on both sides, and cannot stand alone."""
    lift = (np.ptp(heights) + 1) * owners  # so that no branch sees another's heights
    before = np.maximum.accumulate(heights[:, 0] + lift) - lift
    after = np.maximum.accumulate((heights[:, 1] - lift)[::-1])[::-1] + lift
    is_low = heights.min(axis=1) < np.minimum(before, after) - _VALLEY
    is_inside = heights.max(axis=1) < np.minimum(before, after) - _VALLEY
    stretches = np.cumsum(np.diff(is_low * (owners + 1), prepend=0) != 0)
    own = significance_of(stretches, gains * is_inside, spans * is_inside)
    rates = significance_of(owners, gains * ~is_low, spans * ~is_low) ** 2
    rates /= np.bincount(owners, lengths * ~is_low) + 1e-300
    missing = np.bincount(stretches, lengths * rates[owners])
    return is_low & ((own < least) & (missing > _SURE_GAP**2))[stretches]
