"""Which clusters go on from which earlier ones, as in a merger tree of haloes.

Each cluster is linked to its main progenitor, and each earlier one to its main descendant. So a
few rows that change sides at a border are no event.
"""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, concatenate
from dlsddr.core.modes.clusters import Answers

# A row lies within a cluster unless it is in this outermost share of it, or in its background.
# The last number is the innermost share, which counts even if the whole cluster is faint.
_OUTERMOST, _LEAST_MEMBERSHIP, _INNERMOST = 0.001, 0.5, 0.25
# The share of a cluster's rows that must lie within another for a link. Two equal Gaussians have
# that up to five standard deviations apart; less would link mere neighbours.
_LEAST_SHARE = 0.05
CHANGES = "continued", "new", "split", "merged"


class Overlaps(NamedTuple):
    """The ``mass`` of one fit's ``own`` clusters that lies within ``others`` of another, or -1."""

    own: Array
    others: Array
    mass: Array


class Lineage(NamedTuple):
    ids: Array  # (C,) stable
    changes: Array  # (C,) places in `CHANGES`
    links: Array  # (L, 2) a cluster, and the stable id of a parent
    gone: Array  # the stable ids of those with no descendant
    next_id: int


def labels_within(answers: Answers) -> Array:
    """Return the label of each row that lies within its cluster, and not only climbs to it."""
    if (scores := answers.get("outlier_score")) is None:
        return answers["label"]
    is_member = (answers["membership"] > _LEAST_MEMBERSHIP) | (scores < _INNERMOST)
    return np.where(is_member & (scores < 1 - _OUTERMOST), answers["label"], -1)


def merge_overlaps(*parts: Overlaps) -> Overlaps:
    own, others, mass = concatenate(parts)
    counts = (own >= 0) & (mass > 0)
    keys = own[counts].astype(np.int64) << 32 | others[counts] + 1
    keys, places = np.unique(keys, return_inverse=True)
    return Overlaps(
        keys >> 32, (keys & 2**32 - 1) - 1, np.bincount(places, mass[counts], len(keys))
    )


def _main_links(overlaps: Overlaps, sizes: Array) -> Overlaps:
    own, others, mass = overlaps
    shares = mass / np.bincount(own, mass)[own]
    order = np.lexsort((-shares, own))
    order = order[(others[order] >= 0) & (shares[order] >= _LEAST_SHARE)]
    best = order[np.diff(own[order], prepend=-1) > 0]
    return Overlaps(own[best], others[best], shares[best] * (sizes[own[best]] + 1e-9))


def trace_lineage(
    new: Overlaps, old: Overlaps, sizes: Array, old_sizes: Array, old_ids: Array, next_id: int
) -> Lineage:
    """In a split or a merger, the two that have most rows in common keep the id."""
    descents = _main_links(old, old_sizes)
    both = _main_links(new, sizes), Overlaps(descents.others, descents.own, descents.mass)
    children, parents, mass = merge_overlaps(*both)
    ids, is_passed_on = np.full(len(sizes), -1), np.zeros(len(old_ids), bool)
    for link in np.argsort(-mass, kind="stable").tolist():
        if ids[children[link]] < 0 and not is_passed_on[parents[link]]:
            ids[children[link]], is_passed_on[parents[link]] = old_ids[parents[link]], True
    fresh = np.flatnonzero(ids < 0)
    ids[fresh] = next_id + np.arange(len(fresh))
    n_parents = np.bincount(children, minlength=len(sizes))
    n_children = np.bincount(parents, minlength=len(old_ids))
    has_sibling = np.bincount(children, n_children[parents] > 1, len(sizes)) > 0
    changes = np.select([n_parents == 0, n_parents > 1, has_sibling], [1, 3, 2], 0)
    links = np.c_[children, old_ids[parents]]
    return Lineage(ids, changes, links, old_ids[n_children == 0], next_id + len(fresh))
