"""Choose the scale at which to look for curves or sheets.

A field that follows the rows closely has no ridge along a solid bar, whose top is flat. It also
resolves the clumps in which galaxies and earthquakes lie, and its ridges fall apart. So its finest
levels are left out, if that brings out clearly more.
"""

from collections.abc import Callable
from itertools import takewhile
from typing import Any

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.filaments.curves import Curves, segments_of
from dlsddr.core.jit import take
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.observations import Observations

# Smoothing raises the evidence for clean curves too, but by less than this.
_LEAST_GAIN = 1.5
# A search for clumps costs some times as much as the first try, which is much for a large field.
_MOST_ROWS = 100_000
# In log density, the range of half of the rows on a flat top. A Gaussian's is 0.5.
_FLAT = 0.45
_PROBED_ROWS = 4096
# In radii. A shorter flat top is a patch, and no bar.
_SHORTEST_BAR = 18.0


def _evidence(found: Any) -> float:
    """Return about the number of rows by which the curves or sheets stand out."""
    return float((found.significance.clip(0) ** 2).sum())


def choose_scale(fit: Fit, trace: Callable[[Fit], Any], rows: Observations) -> tuple[float, Any]:
    """Return the least side of a cell, most often 0, and what ``trace`` then finds."""
    best, chosen, total = 0.0, trace(fit), max(rows.weights.sum(), fit.sites.weights.sum())
    needed = _LEAST_GAIN * _evidence(chosen)
    probed = rows.points[:_PROBED_ROWS]
    low, top = np.quantile(fit.field.log_density(probed), [0.3, 0.8])
    crests = fit.field.log_density(chosen.vertices[:: len(chosen.vertices) // _PROBED_ROWS + 1])
    if is_flat := top - low < _FLAT and not (len(crests) and np.median(crests) > top + _FLAT):
        # Smoothing rounds a flat top off, but it would lower a thin ridge.
        tops = (
            np.quantile(fit.field.smoothed(c).log_density(probed), 0.8) for c in fit.field.scales
        )
        cells = fit.field.scales[: len(list(takewhile(lambda own: own > top - _FLAT / 2, tops)))]
    elif 0 < needed < total < _MOST_ROWS:
        # Wider cells would make a ridge of a survey's strip.
        variances = np.linalg.eigvalsh(np.cov(rows.points.T, aweights=rows.weights, ddof=0))
        cells = [cell for cell in fit.field.scales if cell < 0.14 * variances[0].clip(0) ** 0.5]
    else:
        return best, chosen
    for cell in cells:
        some = np.unique(fit.sites.places // cell, axis=0, return_index=True)[1]
        found = trace(fit._replace(field=fit.field.smoothed(cell), sites=take(fit.sites, some)))
        if _evidence(found) > needed and (not is_flat or _is_long(found, fit.space)):
            best, chosen, needed = cell, found, _LEAST_GAIN * _evidence(found)
    return best, chosen


def _is_long(found: Any, space: Space) -> bool:
    if not isinstance(found, Curves):  # a sheet is wide, or it would not have been kept
        return True
    starts, ways = segments_of(found, space)
    return (np.linalg.norm(ways, axis=1) / found.radii[starts]).sum() > _SHORTEST_BAR
