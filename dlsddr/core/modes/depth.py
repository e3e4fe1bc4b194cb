"""Decide which peaks are real modes, and join the rest to their neighbours."""

import numpy as np
from scipy.special import softmax

from dlsddr.core.jit import Array
from dlsddr.core.mixture.student import Mixture
from dlsddr.core.modes.peaks import SAME_MODE, Basins, Grouping
from dlsddr.core.modes.saddles import Saddle
from dlsddr.core.sample.observations import Observations

# Depths are in log density. No mode shallower than this counts, however many rows show it.
_LEAST_DEPTH = 0.3
# Kernels that tile a flat density leave ripples, deeper with every direction that they tile ...
_RIPPLE_PER_DIRECTION = 0.35
_MOST_DIRECTIONS = 5.0
# ... and counting noise adds this over the root of a mode's rows.
_NOISE_DEPTH = 2.0
# The rows show a valley if they fall by this much in log density.
_LEAST_CONTRAST = 0.15


def join_peaks(
    basins: Basins,
    heights: Array,
    saddles: list[Saddle],
    observed: Observations,
    ripple: float,
    min_size: float,
) -> Grouping:
    """Flood from the top down, joining each peak to its higher neighbour unless it is real.

    Sizes are in the observations' weights.
    """
    leaders, sizes, doubtful = np.arange(len(heights)), basins.sizes.astype(float), 0.0
    for by_depth in (True, False):  # size is judged last, on whole clusters
        depths = np.full(len(heights), np.inf)
        for saddle in saddles:
            pair = leaders[saddle.first], leaders[saddle.second]
            low, high = sorted(pair, key=lambda peak: (heights[peak], peak))
            if low == high:
                continue
            depth, rows = heights[low] - saddle.height, min(sizes[low], sizes[high])
            beyond_noise = depth - _NOISE_DEPTH / np.sqrt(rows + 1e-300)
            if not by_depth:
                real = rows >= min_size
            elif beyond_noise <= _LEAST_DEPTH:
                real = False
            elif beyond_noise > 2 * ripple or np.isfinite(depths[low]):
                real = True
            else:  # it may be a ripple, so the rows decide
                whitener = basins.peaks.metrics[low] * SAME_MODE
                rows_near = _Tube(observed, basins.peaks.places[low], whitener, saddle.place)
                real = rows_near.allows() if beyond_noise > ripple else rows_near.confirms()
            if by_depth and not real and beyond_noise <= ripple < depth:
                doubtful = max(doubtful, rows)
            if real:
                depths[low] = min(depths[low], depth)
            else:
                leaders[leaders == low] = high
                sizes[high] += sizes[low]
    return Grouping(leaders, depths, doubtful)


def tiling_ripple(base: Mixture) -> float:
    """Return the ripples' depth, from a soft count of the directions that the kernels tile."""
    shares = softmax(base.log_peaks - np.log(np.einsum("kaa->ka", base.whiteners)).sum(axis=1))
    # Kernels on far outliers would otherwise make every direction count.
    near = shares / (1 + np.mean(base.means**2, axis=1) / 4) ** 2
    spread = np.atleast_2d(np.cov(base.means.T, aweights=near, ddof=0))
    between = np.linalg.eigvalsh(base.whiteners @ spread @ base.whiteners.transpose(0, 2, 1))
    directions = shares @ (1 - 1 / (1 + np.abs(between))).sum(axis=1)
    return float(_RIPPLE_PER_DIRECTION * np.clip(directions, 1.0, _MOST_DIRECTIONS))


class _Tube:
    """Counts of rows in equal windows along the line from a peak (0) through its pass (1).

    Smooth kernels overshoot at a hard edge; the rows themselves show no valley there.
    """

    def __init__(self, observed: Observations, peak: Array, whitener: Array, saddle: Array) -> None:
        white, route = (observed.points - peak) @ whitener.T, whitener @ (saddle - peak)
        self._along = white @ route / (route @ route)
        across = np.einsum("na,na->n", white, white) - self._along**2 * (route @ route)
        # Thin along the route to resolve the valley, wide across it to catch enough rows.
        self._weights = observed.weights * np.exp(-np.clip(across / max(len(peak), 2), 0, 50))

    def _window(self, at: float) -> Array:
        return self._weights * np.exp(-np.minimum(8 * (self._along - at) ** 2, 50))

    def _excess(self, at: float) -> float:
        """Return in standard errors how many more rows there are ``at`` than at the pass."""
        excess = self._window(at) - np.exp(_LEAST_CONTRAST) * self._window(1)
        return float(excess.sum() / np.sqrt(excess @ excess + 1e-300))

    def allows(self) -> bool:
        """Tell whether the rows leave room for a valley that the model vouches for."""
        return self._excess(0) > 0.5

    def confirms(self) -> bool:
        """Tell whether the rows prove one. They must rise again: near an edge they only fall."""
        return min(self._excess(0), max(map(self._excess, (1.5, 2, 3)))) > 3
