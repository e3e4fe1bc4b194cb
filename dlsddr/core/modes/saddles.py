"""Find the passes between neighbouring peaks of the default model."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import expit

from dlsddr.core.jit import Array
from dlsddr.core.modes.peaks import SAME_MODE, Peaks
from dlsddr.core.ratios.log_density import LogDensity, derivatives

_NEIGHBOURS = 16
_STEPS = 33
_PAIRS_AT_ONCE = 256


class Saddle(NamedTuple):
    height: float
    first: int
    second: int
    place: Array


def find_saddles(model: LogDensity, peaks: Peaks, kernel_peaks: Array) -> list[Saddle]:
    """Return the highest pass found between each pair of neighbouring basins, highest first.

    Each is the lowest point of a real path, so a pass is never reported too high. Paths join
    peaks and kernel means; ``kernel_peaks`` (K,) says which peak each mean climbs to.
    """
    known = kernel_peaks >= 0
    places = np.vstack([peaks.places, model.base.means[known]])
    whiteners = np.concatenate([peaks.metrics * SAME_MODE, model.base.whiteners[known]])
    basins = np.r_[np.arange(len(peaks.places)), kernel_peaks[known]]
    pairs = _neighbours(places, whiteners, basins)
    found: dict[frozenset[int], Saddle] = {}
    for start in range(0, len(pairs), _PAIRS_AT_ONCE):
        a, b = pairs[start : start + _PAIRS_AT_ONCE].T
        straight = np.linspace(places[a], places[b], _STEPS, axis=1)
        curved = _touching_curves(places[a], whiteners[a], places[b], whiteners[b])
        for paths in (straight, curved):
            for first, second, height, place in zip(
                basins[a], basins[b], *_lowest(model, paths), strict=True
            ):
                key = frozenset((first, second))
                if key not in found or height > found[key].height:
                    found[key] = Saddle(height, first, second, place)
    return sorted(found.values(), key=lambda saddle: -saddle.height)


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
