"""Choose the scale at which to look for curves or sheets.

Galaxies and earthquakes lie in clumps along their filaments. A field that follows the rows closely
resolves the clumps, and its ridges fall apart. So its finest levels are left out, if that brings
out clearly more.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.sample.observations import Observations

# Smoothing raises the evidence for clean curves too, but by less than this.
_LEAST_GAIN = 1.5
# Each try costs as much as the first, which is much for a large field.
_MOST_ROWS = 100_000


def _evidence(found: Any) -> float:
    """Return about the number of rows by which the curves or sheets stand out."""
    return float((found.significance.clip(0) ** 2).sum())


def choose_scale(fit: Fit, trace: Callable[[Fit], Any], rows: Observations) -> tuple[float, Any]:
    """Return the least side of a cell, most often 0, and what ``trace`` then finds."""
    best, chosen, total = 0.0, trace(fit), max(rows.weights.sum(), fit.sites.weights.sum())
    needed = _LEAST_GAIN * _evidence(chosen)
    if not 0 < needed < total < _MOST_ROWS:
        return best, chosen
    variances = np.linalg.eigvalsh(np.cov(rows.points.T, aweights=rows.weights, ddof=0))
    # Wider cells would make a ridge of a survey's strip.
    for cell in (cell for cell in fit.field.scales if cell < 0.14 * variances[0].clip(0) ** 0.5):
        found = trace(fit._replace(field=fit.field.smoothed(cell)))
        if (evidence := _evidence(found)) > needed:
            best, chosen, needed = cell, found, evidence
    return best, chosen
