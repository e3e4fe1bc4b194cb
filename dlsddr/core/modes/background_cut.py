"""Cut a tree into the clusters that stand above their background, and say how surely they do."""

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.modes.background import Background
from dlsddr.core.modes.significance import likelihood_ratio_z
from dlsddr.core.modes.tree import Cut, CutRule, Tree, cut_at, join, kept_saddles

# Tuned on the molecules and the pure noise of `benchmarks.accuracy`. Each is lower for more faint
# clusters, and more false ones.
# The chance clumps that each row offers: before any cluster is sure, and afterwards.
_FIRST_TRIES, _LATER_TRIES = 30.0, 0.015
# No cluster needs more than the first threshold, nor less than this share of the sure ones' median.
_ALIKE = 0.3
# In log density. A cluster keeps its rows this far below its top, however high its background.
_LEAST_DEPTH = np.log(2) / 2


def cut_above_background(tree: Tree, background: Background, level: CutRule) -> tuple[Cut, Array]:
    """Cut the tree, and return the log density below which each cluster's rows are background.

    In the default cut, background parts clusters too, and those that are chance clumps of it get
    an infinite limit.
    """
    kept, is_default = kept_saddles(tree, level), level == CutRule()
    floors = background.peak_floors
    if is_default:
        kept |= tree.saddles < floors[tree.pairs].min(axis=1)
    cut = cut_at(tree, kept)
    limits = np.minimum(floors[cut.leaders], tree.heights[cut.leaders] - _LEAST_DEPTH)
    if is_default:
        z_scores = z_above_background(tree, background, cut.labels)
        limits[z_scores <= _threshold(z_scores, max(tree.sizes.sum(), 2))] = np.inf
    return cut, limits


def _threshold(z_scores: Array, n_rows: float) -> float:
    """Faint clusters are plausible beside sure ones that are faint too."""
    descending = np.sort(z_scores)[::-1]
    strict = _chance_z(descending[:1], _FIRST_TRIES * n_rows)
    if not len(sure := z_scores[z_scores > strict]):
        return strict
    lenient = _chance_z(descending, _LATER_TRIES * n_rows)
    return float(np.clip(_ALIKE * np.median(sure), lenient, strict))


def z_above_background(tree: Tree, background: Background, labels: Array) -> Array:
    """Return in standard errors (C,) how far each cluster of the peaks' ``labels`` stands out."""
    masses, expected = (np.bincount(labels, of) for of in background[1:3])
    return likelihood_ratio_z(masses, max(tree.sizes.sum(), 2), masses / (expected + 1e-100))


def cluster_significance(
    tree: Tree, background: Background, labels: Array, on_background: bool
) -> Array:
    """Return in standard errors (C,) how surely each cluster stands above its saddle.

    ``labels`` (T,) are the peaks'. The highest has no saddle of its own. It stands on the
    background, and is as sure as any other at least. With ``on_background`` that bounds all.
    """
    z_scores = z_above_background(tree, background, labels)
    _, leaders = np.unique(labels, return_index=True)
    ranks, parting = np.argsort(np.argsort(leaders)), np.ptp(labels[tree.pairs], axis=1) > 0
    order = np.flatnonzero(parting)[::-1]
    lower = np.argsort(ranks)[join(ranks[labels[tree.pairs[order]]], z_scores).lower]
    significance = np.maximum(z_scores, tree.significance[order].max(initial=0))
    significance[lower] = tree.significance[order]
    if on_background:
        is_sunk = tree.saddles[order] < background.peak_floors[leaders[lower]]
        significance[lower[is_sunk]] = np.inf
        significance = np.minimum(significance, z_scores)
    return significance


def _chance_z(descending: Array, n_tests: float) -> float:
    """Return the z-score that chance explains, which sure ones lower (Benjamini and Hochberg).

    The r-th highest of so many tests by chance is near the root of 2 log(tests / r).
    """
    ranks = np.arange(1, max(len(descending), 1) + 1)
    bounds = np.sqrt(2 * (np.log(np.maximum(n_tests / ranks, 1)) + 1))
    passing = np.flatnonzero(descending > bounds[: len(descending)])
    return float(bounds[passing.max(initial=0)])
