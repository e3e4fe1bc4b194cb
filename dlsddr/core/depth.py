"""Decide which peaks are real modes, and join the rest to their neighbours."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from dlsddr.core.evidence import Evidence
from dlsddr.core.jit import Array
from dlsddr.core.mixture import Mixture
from dlsddr.core.peaks import SAME_MODE, Peaks
from dlsddr.core.saddles import Saddle

#: Kernels that tile a flat density leave ripples in its logarithm, deeper with every direction
#: that they tile. A real mode stands this far above its pass for each such direction ...
DEPTH_PER_DIRECTION = 0.35
#: ... plus this over the root of its rows, which is what counting noise can fake.
NOISE_DEPTH = 2.0
_MOST_DIRECTIONS = 5.0
# No ripple is this deep, so the rows need not be asked.
_BEYOND_DOUBT = 3.0
_LEAST_CONTRAST = 0.15
_STANDARD_ERRORS = 0.5


class Grouping(NamedTuple):
    leaders: Array  # (M,) for each peak, the highest peak of its cluster
    depths: Array  # (M,) for leaders, the log density above the pass to a higher cluster
    doubtful: float  # weight of the largest cluster that was joined only for want of rows


def join_peaks(
    peaks: Peaks,
    heights: Array,
    sizes: Array,
    saddles: list[Saddle],
    evidence: Evidence,
    *,
    directions: float,
    min_size: float,
) -> Grouping:
    """Flood from the top down, joining each peak to its higher neighbour unless it is real.

    ``sizes`` (M,) and ``min_size`` are in the evidence's weights; ``directions`` is the number
    of directions in which the density is more than one kernel.
    """
    least_depth = DEPTH_PER_DIRECTION * np.clip(directions, 1.0, _MOST_DIRECTIONS)
    leaders, sizes, doubtful = np.arange(len(heights)), sizes.astype(float), 0.0
    for by_depth in (True, False):  # size is judged last, on whole clusters
        depths = np.full(len(heights), np.inf)
        for saddle in saddles:
            pair = leaders[saddle.first], leaders[saddle.second]
            low, high = sorted(pair, key=lambda peak: (heights[peak], peak))
            if low == high:
                continue
            depth, rows = heights[low] - saddle.height, min(sizes[low], sizes[high])
            if by_depth:
                real = (depth - least_depth) * np.sqrt(rows) > NOISE_DEPTH
                if not real and depth > least_depth:
                    doubtful = max(doubtful, rows)
                if real and depth < _BEYOND_DOUBT and np.isinf(depths[low]):
                    whitener = peaks.metrics[low] * SAME_MODE
                    real = _rows_thin_out(evidence, peaks.places[low], whitener, saddle.place)
            else:
                real = rows >= min_size
            if real:
                depths[low] = min(depths[low], depth)
            else:
                leaders[leaders == low] = high
                sizes[high] += sizes[low]
    return Grouping(leaders, depths, doubtful)


def tiled_directions(base: Mixture) -> float:
    """Count, softly, the directions in which the kernels lie side by side."""
    shares = softmax(base.log_peaks - np.log(np.einsum("kaa->ka", base.whiteners)).sum(axis=1))
    # Kernels on far outliers would otherwise make every direction count.
    near = shares / (1 + np.mean(base.means**2, axis=1) / 4) ** 2
    spread = np.atleast_2d(np.cov(base.means.T, aweights=near, ddof=0))
    between = np.linalg.eigvalsh(base.whiteners @ spread @ base.whiteners.transpose(0, 2, 1))
    return float(shares @ (1 - 1 / (1 + np.abs(between))).sum(axis=1))


def _rows_thin_out(evidence: Evidence, peak: Array, whitener: Array, saddle: Array) -> bool:
    """Count rows in equal windows at a peak and at its pass, and say if the pass has fewer.

    Smooth kernels overshoot at a hard edge; the rows themselves show no valley there.
    """
    white = (evidence.points - peak) @ whitener.T
    route = whitener @ (saddle - peak)
    length = np.linalg.norm(route)
    along = white @ route / length
    across = np.einsum("na,na->n", white, white) - along**2
    # Thin along the route to resolve the valley, wide across it to catch enough rows.
    tube = -across / max(len(peak), 2)
    top, bottom = (
        evidence.weights
        * np.exp(np.maximum(tube - 0.5 * ((along - at) / (0.25 * length)) ** 2, -50))
        for at in (0, length)
    )
    excess = top - np.exp(_LEAST_CONTRAST) * bottom
    return bool(excess.sum() > _STANDARD_ERRORS * np.sqrt(excess @ excess))
