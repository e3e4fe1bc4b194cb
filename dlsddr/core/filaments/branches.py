"""The branches of a table of each node's neighbours, and the evidence for them."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.filaments.crest import Links, Nodes
from dlsddr.core.jit import Array, kernel
from dlsddr.core.sample.geometry import Space

#: A crest is where the noise is highest, so it scores this much by chance.
CHANCE = 1.5


class Branches(NamedTuple):
    """The stretches between ends and junctions. A loop ends on its start."""

    path: Array  # (V,) nodes, branch after branch
    owners: Array  # (V,)
    tips: Array  # (F, 2) the first and the last node
    degrees: Array  # (F, 2) of those; 2 for a free loop

    def nodes_of(self, branch: int) -> Array:
        return self.path[slice(*self.owners.searchsorted([branch, branch + 1]))]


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


def branch_reaches(nodes: Nodes, space: Space, branches: Branches) -> Array:
    """Return each branch's length in radii."""
    pairs, owners = links_of(branches)
    return np.bincount(owners, link_lengths(nodes, space, pairs) / nodes.radii[pairs].max(axis=1))


def significance_of(owners: Array, gains: Array, spans: Array) -> Array:
    return np.bincount(owners, gains) / np.sqrt(np.maximum(np.bincount(owners, spans), 1))


def evidence_of(links: Links, pairs: Array) -> tuple[Array, Array]:
    """Return what each link scores beyond chance, and its length in spans."""
    codes = [1 << 32, 1]
    known, wanted = links.pairs @ codes, np.sort(pairs, axis=1) @ codes
    at = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    spans = links.spans[at] * (known[at] == wanted)  # a fused junction has links never measured
    return spans * (np.maximum(links.scores[at], 0) - CHANCE), spans


def cut_links(table: Array, pairs: Array) -> None:
    for one, two in (pairs.T, pairs.T[::-1]):
        table[one, (table[one] == two[:, None]).argmax(axis=1)] = -1
