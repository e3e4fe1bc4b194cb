"""Choose the scale at which to look for curves.

Galaxies and earthquakes lie in clumps along their filaments. A field that follows the rows closely
resolves the clumps, and its ridges fall apart. So its finest levels are left out, if that brings
out clearly more.
"""

from collections.abc import Callable

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.filaments.curves import Curves

# Smoothing raises the evidence for clean curves too, but by less than this.
_LEAST_GAIN = 1.5
# Each try costs as much as the first, which is much for a large field.
_MOST_ROWS = 100_000


def _evidence(curves: Curves) -> float:
    """Return about the number of rows by which the curves stand out."""
    assert curves.significance is not None
    return float((curves.significance.clip(0) ** 2).sum())


def choose_scale(fit: Fit, trace: Callable[[Fit], Curves]) -> tuple[float, Curves]:
    """Return the least side of a cell, most often 0, and the curves that ``trace`` then finds."""
    best, curves, (_, places, weights) = 0.0, trace(fit), fit.sites
    needed = _LEAST_GAIN * _evidence(curves)
    if not 0 < needed < weights.sum() < _MOST_ROWS:
        return best, curves
    spread = np.sqrt(np.linalg.eigvalsh(np.cov(places.T, aweights=weights, ddof=0))[0].clip(0))
    # Wider cells would make a ridge of a survey's strip.
    for cell in (cell for cell in fit.field.scales if cell < 0.14 * spread):
        found = trace(fit._replace(field=fit.field.smoothed(cell)))
        if (evidence := _evidence(found)) > needed:
            best, curves, needed = cell, found, evidence
    return best, curves
