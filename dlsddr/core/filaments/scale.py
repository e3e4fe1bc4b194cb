"""Choose the scale at which to look for curves.

Galaxies and earthquakes lie in clumps along their filaments. A model that follows the rows closely
resolves the clumps, and its ridges fall apart. So it is blurred, if that brings out far more.
"""

from collections.abc import Callable

import numpy as np

from dlsddr.core.filaments.curves import Curves
from dlsddr.core.local.pieces import Gaussians, Pieces, build_pieces
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.scaling import weighted_quantiles

# In usual widths of a piece.
_BLURS = 1, 2, 4, 8
# A blur raises the evidence for clean curves too, but by less than this.
_LEAST_GAIN = 3.0
# A blur of more than this share of its breadth would make a ridge of a survey's strip.
_WIDEST = 0.05
# Each try costs as much as the first, which is much for a large model.
_MOST_ROWS = 100_000


def blurred(given: Gaussians, width: float, space: Space) -> Pieces:
    """Return the pieces, smoothed by a Gaussian of one true ``width`` everywhere."""
    variances = width**2 * np.exp(space.log_stretch(given.means))
    covariances = given.covariances + variances[:, None, None] * np.eye(given.means.shape[1])
    return build_pieces(given.weights, given.means, covariances, space=space)[0]


def _evidence(curves: Curves) -> float:
    """Return about the number of rows by which the curves stand out."""
    assert curves.significance is not None
    return float((curves.significance.clip(0) ** 2).sum())


def choose_blur(
    given: Gaussians, space: Space, trace: Callable[[Pieces], Curves]
) -> tuple[float, Curves]:
    """Return the width to blur by, most often none, and the curves that ``trace`` then finds."""
    best, curves = 0.0, trace(blurred(given, 0.0, space))
    rows, needed = given.weights.sum(), _LEAST_GAIN * _evidence(curves)
    if not 0 < needed < rows < _MOST_ROWS:
        return best, curves
    variances = np.linalg.eigvalsh(given.covariances)[:, 0] / np.exp(space.log_stretch(given.means))
    (usual,) = np.sqrt(weighted_quantiles(variances, given.weights, [0.5]))
    across = np.linalg.eigh(np.cov(given.means.T, aweights=given.weights))[1][:, 0]
    breadth = 2 * np.ptp(weighted_quantiles(given.means @ across, given.weights, [0.25, 0.75]))
    last = _evidence(curves)
    for width in (width for width in usual * np.array(_BLURS) if width < _WIDEST * breadth):
        if (evidence := _evidence(found := trace(blurred(given, width, space)))) <= last:
            break
        if (last := evidence) > needed:
            best, curves = float(width), found
    return best, curves
