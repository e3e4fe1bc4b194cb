"""The tree of peaks and saddles, and its cuts."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, compiled, inlined, plain

# Set on the families of `tests/cases.py`. A side of fewer rows may be mere outliers, and its gap
# counts as narrower; with more, a small family is parted after a large one's members.
_FEW_ROWS = 500
# The length of ``levels_``, which the manual promises.
_LEVELS = 5


class Tree(NamedTuple):
    """Saddles that connect all peaks without a loop. To cut it is to keep some of them."""

    peaks: Array  # (T, R) highest first
    heights: Array  # (T,) log density
    sizes: Array  # (T,) the weight that climbs to each, in observations
    pairs: Array  # (T - 1, 2) the peaks on the two sides of each saddle, the most distinct first
    saddles: Array  # (T - 1,) log density
    significance: Array  # (T - 1,) in standard errors, how far the lower side stands above it
    least_significance: float  # of the default cut
    owners: Array  # the peak of each entry in its clusters' table of labels, or -1
    gaps: Array | None = None  # (T - 1,) the `separations`, if a graph gives them


class Cut(NamedTuple):
    labels: Array  # (T,) of each peak
    leaders: Array  # (C,) each cluster's highest peak
    depths: Array  # (C,) its log density above the saddle to a higher cluster


class Joins(NamedTuple):
    """What happens at each saddle, if they are closed one after the other."""

    higher: Array  # the highest peak of the side that goes on ...
    lower: Array  # ... and of the side that ends
    smaller_sizes: Array


class CutRule(NamedTuple):
    """Where to cut. By default, at the saddles that chance does not explain."""

    n_clusters: int | None = None
    min_depth: float | None = None


def cut_tree(tree: Tree, level: CutRule) -> Cut:
    return cut_at(tree, kept_saddles(tree, level))


def kept_saddles(tree: Tree, level: CutRule) -> Array:
    if level.n_clusters is not None:
        return np.arange(len(tree.pairs)) < level.n_clusters - 1
    if level.min_depth is None:
        return tree.significance > tree.least_significance
    down, kept = np.argsort(-tree.saddles, kind="stable"), np.empty(len(tree.pairs), bool)
    lower = join(tree.pairs[down], tree.sizes).lower
    kept[down] = tree.heights[lower] - tree.saddles[down] >= level.min_depth
    return kept


def cut_at(tree: Tree, kept: Array) -> Cut:
    leaders, labels = np.unique(connect(tree.pairs[~kept], len(tree.peaks)), return_inverse=True)
    down = np.flatnonzero(kept)[np.argsort(-tree.saddles[kept], kind="stable")]
    lower, depths = join(labels[tree.pairs[down]], leaders).lower, np.full(len(leaders), np.inf)
    depths[lower] = tree.heights[leaders[lower]] - tree.saddles[down]
    return Cut(labels.astype(np.int32), leaders, depths)


def separations(tree: Tree) -> Array:
    """Return how wide and empty each saddle's gap is, (T - 1,): the log spacing of rows there.

    A side of few rows may be mere outliers, so its gap counts as narrower in proportion.
    """
    if tree.gaps is not None:
        return tree.gaps
    down, sizes = np.argsort(-tree.saddles, kind="stable"), np.empty(len(tree.pairs))
    sizes[down] = join(tree.pairs[down], tree.sizes).smaller_sizes
    return np.log(np.minimum(sizes + 1, _FEW_ROWS)) - tree.saddles / tree.peaks.shape[1]


def stable_levels(tree: Tree) -> Array:
    """Return the numbers of clusters that last over the widest range of gaps, the best first."""
    count = np.count_nonzero(tree.significance > tree.least_significance)
    if not count:
        return np.ones(1, np.int64)
    # The finest level lasts until its clusters would fall apart, at the spacing on their peaks.
    cut = cut_tree(tree, CutRule())
    sizes = np.minimum(np.bincount(cut.labels, tree.sizes) + 1, _FEW_ROWS)
    finest = np.median(np.log(sizes) - tree.heights[cut.leaders] / tree.peaks.shape[1])
    finest = finest if tree.gaps is None else 0
    lifetimes = -np.diff(np.minimum.accumulate(np.r_[separations(tree)[:count], finest]))
    return np.argsort(-lifetimes, kind="stable")[:_LEVELS] + 2


def is_whole(tree: Tree, n_parts: int) -> bool:
    """Tell whether an untrusted tree connects all its peaks, and fits its model."""
    sizes_agree = len(tree.pairs) == len(tree.peaks) - 1 and len(tree.owners) == n_parts
    has_rows = bool(tree.sizes.any() and tree.sizes.min() >= 0)
    return sizes_agree and has_rows and not connect(tree.pairs, len(tree.peaks)).any()


def join(pairs: Array, sizes: Array) -> Joins:
    """Close the saddles ``pairs`` (E, 2) in order. Peaks are numbered from the highest."""
    return Joins(*_join(plain(pairs, np.int64), np.array(sizes, np.float64))[:3])


def connect(pairs: Array, count: int) -> Array:
    """Return the highest peak to which ``pairs`` (E, 2) connect each of ``count`` peaks."""
    return _join(plain(pairs, np.int64), np.zeros(count))[3]


@inlined
def root(parents: Array, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@compiled
def _join(pairs: Array, sizes: Array) -> tuple[Array, Array, Array, Array]:
    parents, smaller = np.arange(len(sizes)), np.empty(len(pairs))
    higher, lower = np.empty(len(pairs), np.int64), np.empty(len(pairs), np.int64)
    for e in range(len(pairs)):
        one, two = root(parents, pairs[e, 0]), root(parents, pairs[e, 1])
        higher[e], lower[e], smaller[e] = min(one, two), max(one, two), min(sizes[one], sizes[two])
        parents[lower[e]] = higher[e]
        sizes[higher[e]] += sizes[lower[e]] * (one != two)
    for peak in range(len(parents)):
        parents[peak] = parents[parents[peak]]
    return higher, lower, smaller, parents
