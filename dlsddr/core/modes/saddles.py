"""Find the passes between neighbouring peaks of the default model."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import expit

from dlsddr.core.jit import Array
from dlsddr.core.modes.peaks import SAME_MODE, Peaks
from dlsddr.core.modes.tree import join
from dlsddr.core.ratios.log_density import LogDensity, derivatives

_NEIGHBOURS, _PASSES_EACH = 16, 5
_STEPS = 33
_PAIRS_AT_ONCE = 256


class Saddles(NamedTuple):
    pairs: Array  # (E, 2) basins
    heights: Array  # (E,)
    ends: Array  # (E, 2, D) of the path
    places: Array  # (E, D) its lowest point
    end_heights: Array  # (E, 2)
    scales: Array  # (E, D, D) the mean scale matrix of the two


def find_saddles(model: LogDensity, peaks: Peaks, kernel_peaks: Array) -> Saddles:
    """Return the highest pass found between each pair of neighbouring basins.

    Each is the lowest point of a real path, so a pass is never reported too high. Paths join
    peaks and kernel means; ``kernel_peaks`` (K,) says which peak each mean climbs to.
    """
    known = kernel_peaks >= 0
    places = np.vstack([peaks.places, model.base.means[known]])
    whiteners = np.concatenate([peaks.metrics * SAME_MODE, model.base.whiteners[known]])
    basins = np.r_[np.arange(len(peaks.places)), kernel_peaks[known]]
    ends = _neighbours(places, whiteners, basins)
    heights, lowest = np.empty(len(ends)), np.empty((len(ends), places.shape[1]))
    for start in range(0, len(ends), _PAIRS_AT_ONCE):
        a, b = ends[start : start + _PAIRS_AT_ONCE].T
        straight = np.linspace(places[a], places[b], _STEPS, axis=1)
        curved = _touching_curves(places[a], whiteners[a], places[b], whiteners[b])
        (one, at), (two, other) = _lowest(model, straight), _lowest(model, curved)
        heights[start : start + len(a)] = np.maximum(one, two)
        lowest[start : start + len(a)] = np.where((one > two)[:, None], at, other)
    best = best_of_each(np.sort(basins[ends], axis=1), heights, 1)
    best = best[_among_highest(basins[ends[best]], heights[best])]
    ends, colourings = ends[best], np.linalg.inv(whiteners)
    scales = (colourings @ colourings.transpose(0, 2, 1))[ends].mean(axis=1)
    end_heights = derivatives(model, places, "height")[0][ends]
    return Saddles(basins[ends], heights[best], places[ends], lowest[best], end_heights, scales)


def best_of_each(pairs: Array, scores: Array, most: int) -> Array:
    """Return the positions of the ``most`` highest ``scores`` of each of the ``pairs`` (E, k)."""
    order = np.lexsort((-scores, *pairs.T))
    places, is_first = np.arange(len(order)), np.diff(pairs[order], axis=0, prepend=-1).any(axis=1)
    return order[places - np.maximum.accumulate(places * is_first) < most]


def _among_highest(pairs: Array, heights: Array) -> Array:
    """Mark each basin's highest passes, and those that connect all."""
    marks, down = np.zeros(len(pairs), bool), np.argsort(-heights)
    marks[best_of_each(pairs.reshape(-1, 1), np.repeat(heights, 2), _PASSES_EACH) // 2] = True
    joins = join(pairs[down], np.zeros(pairs.max(initial=0) + 1))
    marks[down[joins.higher != joins.lower]] = True
    return marks


def _neighbours(places: Array, whiteners: Array, basins: Array) -> Array:
    """Return pairs (P, 2) of nearby places in different basins, enough to connect all basins."""
    apart = np.array(
        [np.linalg.norm((places - p) @ w.T, axis=1) for p, w in zip(places, whiteners, strict=True)]
    )
    closeness = 1 / (apart + 1e-9)
    gaps = 1 / (closeness + closeness.T)
    foreign = np.where(basins[:, None] == basins, np.inf, gaps)
    nearest = np.argsort(foreign, axis=1, kind="stable")[:, :_NEIGHBOURS]
    own = np.column_stack([np.repeat(np.arange(len(places)), nearest.shape[1]), nearest.ravel()])
    spanning = np.column_stack(minimum_spanning_tree(csr_array(gaps)).nonzero())
    pairs = np.unique(np.sort(np.vstack([own, spanning]), axis=1), axis=0)
    return pairs[basins[pairs[:, 0]] != basins[pairs[:, 1]]]


def _touching_curves(starts: Array, first: Array, ends: Array, second: Array) -> Array:
    """Trace where two families of ellipsoids touch: the saddle of two kernels lies there."""
    colouring = np.linalg.inv(first)
    _, stretch, axes = np.linalg.svd(second @ colouring)
    span = axes @ first @ (ends - starts)[..., None]
    odds = 2 * np.log(stretch + 1e-300)[..., None]
    # From where the stiffest direction starts to move to where the softest has arrived.
    shifts = np.linspace(-odds[:, 0, 0] - 3, -odds[:, -1, 0] + 3, _STEPS, axis=1)[:, None]
    progress = expit(odds + shifts)
    progress[..., 0], progress[..., -1] = 0, 1
    offsets = colouring @ axes.transpose(0, 2, 1) @ (progress * span)
    return starts[:, None] + offsets.transpose(0, 2, 1)


def _lowest(model: LogDensity, paths: Array) -> tuple[Array, Array]:
    """Return the height and place of the lowest point on each path (P, steps, D)."""
    rows = np.arange(len(paths))
    for _ in range(2):  # the second look is a closer one
        (heights,) = derivatives(model, paths.reshape(-1, paths.shape[2]), "height")
        heights = heights.reshape(paths.shape[:2])
        step = heights.argmin(axis=1)
        before, lowest, after = (
            paths[rows, (step + shift).clip(0, paths.shape[1] - 1)] for shift in (-1, 0, 1)
        )
        legs = np.linspace(before, lowest, 6, axis=1), np.linspace(lowest, after, 6, axis=1)
        paths = np.concatenate(legs, axis=1)
    return heights.min(axis=1), lowest
