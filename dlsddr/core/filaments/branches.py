"""The branches of a table of each node's neighbours."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.filaments.nodes import Nodes
from dlsddr.core.jit import Array, compiled
from dlsddr.core.sample.geometry import Space


class Branches(NamedTuple):
    """The stretches between ends and junctions. A loop ends on its start."""

    path: Array  # (V,) nodes, branch after branch
    owners: Array  # (V,)
    tips: Array  # (F, 2) the first and the last node
    degrees: Array  # (F, 2) of those; 2 for a free loop

    def nodes_of(self, branch: int) -> Array:
        return self.path[slice(*self.owners.searchsorted([branch, branch + 1]))]


@compiled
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


def find_branches(table: Array) -> Branches:
    degrees = (table >= 0).sum(axis=1)
    path, owners = _walk(table, degrees)
    tips = np.c_[path[np.diff(owners, prepend=-1) > 0], path[np.diff(owners, append=len(path)) > 0]]
    return Branches(path, owners, tips, degrees[tips])


def links_of(branches: Branches) -> tuple[Array, Array]:
    """Return the two nodes (S, 2) and the branch of every link."""
    inside = np.flatnonzero(np.diff(branches.owners) == 0)
    return np.c_[branches.path[inside], branches.path[inside + 1]], branches.owners[inside]


def link_lengths(nodes: Nodes, space: Space, pairs: Array) -> Array:
    return np.linalg.norm(space.between(*nodes.places[pairs.T]), axis=1)


def values_at(known: Array, values: Array, pairs: Array) -> Array:
    """Look up ``pairs`` (S, 2) among the ascending ``known`` ones; any others have the value 0."""
    codes = [1 << 32, 1]
    known, wanted = known @ codes, np.sort(pairs, axis=1) @ codes
    at = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    return values[at] * (known[at] == wanted)


def cut_links(table: Array, pairs: Array) -> None:
    for one, two in (pairs.T, pairs.T[::-1]):
        table[one, (table[one] == two[:, None]).argmax(axis=1)] = -1
