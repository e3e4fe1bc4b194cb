"""A network at a higher threshold: fainter curves go, and the rest join where a junction was."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.filaments.branches import find_branches, links_of, values_at
from dlsddr.core.filaments.curves import Curves, curve_lengths, keep_curves
from dlsddr.core.filaments.network import neighbour_table
from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import Space


class CutCurves(NamedTuple):
    curves: Curves
    vertices: Array  # (V,) which of the given ones each is
    numbers: Array  # (F,) the curve of which each given one is a part, or -1


def cut_curves(curves: Curves, least: float, space: Space, units: Array) -> CutCurves:
    """Keep those of at ``least`` that significance, the longest in ``units`` (D,) first."""
    assert curves.significance is not None
    is_kept, count = curves.significance >= least, len(curves.owners)
    if is_kept.all() or not is_kept.any():
        numbers = np.where(is_kept, np.arange(len(is_kept)), -1)
        return CutCurves(
            keep_curves(curves, is_kept), np.flatnonzero(is_kept[curves.owners]), numbers
        )
    # One vertex stands for all that lie on a node, and for both ends of a free loop.
    firsts = curves.owners.searchsorted(np.arange(len(is_kept)))
    tips, names = np.c_[firsts, np.r_[firsts[1:], count] - 1], np.arange(count)
    on_node = np.zeros(len(curves.nodes) + 1, int)
    on_node[curves.ends] = tips
    names[tips] = np.where(curves.ends >= 0, on_node[curves.ends], firsts[:, None])
    starts = np.flatnonzero((np.diff(curves.owners) == 0) & is_kept[curves.owners[1:]])
    branches = find_branches(neighbour_table(count, names[np.c_[starts, starts + 1]]))

    pairs, owners = links_of(branches)
    order = np.lexsort((pairs := np.sort(pairs, axis=1)).T[::-1])
    first_links = names[np.c_[firsts, firsts + 1]]
    numbers = np.where(is_kept, values_at(pairs[order], owners[order], first_links), -1)
    lengths, significance = np.zeros((2, len(branches.tips)))
    np.add.at(lengths, numbers[is_kept], curve_lengths(curves, space, units)[is_kept])
    np.maximum.at(significance, numbers[is_kept], curves.significance[is_kept])
    longest = np.argsort(-lengths, kind="stable")
    owners = (ranks := np.argsort(longest))[branches.owners]
    path, knots = (
        branches.path[np.argsort(owners, kind="stable")],
        np.unique(branches.tips[branches.degrees != 2]),
    )
    ends = np.where(branches.degrees == 2, -1, np.searchsorted(knots, branches.tips))[longest]
    found = curves.vertices[path], np.sort(owners), curves.radii[path], ends, curves.vertices[knots]
    return CutCurves(Curves(*found, significance[longest]), path, np.r_[ranks, -1][numbers])
