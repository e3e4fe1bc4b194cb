"""A fitted gradient field of either kind, and how points move on it."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent import EVERYWHERE, Ascent, Reach, ascend
from dlsddr.core.evidence import Evidence
from dlsddr.core.fixed_point import iterate
from dlsddr.core.jit import Array
from dlsddr.core.potential import CUTOFF, Potential, derivatives
from dlsddr.core.ratios import Ratios, evaluate_ratios

Field = Potential | Ratios

_REACH_ROWS = 10_000
# Points up to this much log density below the thinnest thousandth of the rows are still tails.
_TAIL_MARGIN = 20.0


class Motion(NamedTuple):
    """The settings of an ascent."""

    max_iter: int
    ridge_dim: int = 0
    by_coordinate: bool = False


def move(field: Field, points: Array, motion: Motion, reach: Reach = EVERYWHERE) -> Ascent:
    """Move finite working ``points`` (n, D) to the modes or onto the ridges of ``field``."""
    if isinstance(field, Potential):
        return ascend(field, points, reach=reach, **motion._asdict())
    return iterate(field, points, reach=reach, **motion._asdict())


def gradient(field: Field, points: Array) -> Array:
    """Return the gradient of the log density at working ``points`` (n, D)."""
    if isinstance(field, Potential):
        return derivatives(field, points, "gradient")[0]
    return evaluate_ratios(field, points)[:, : points.shape[1]]


def measure_reach(field: Field, evidence: Evidence) -> Reach:
    """Find out from the rows how far ``field`` can be trusted."""
    if isinstance(field, Ratios):
        return Reach(-np.inf, CUTOFF / 2, np.inf)
    points = evidence.points[:_REACH_ROWS]
    heights, remoteness = derivatives(field, points, "base_height", "remoteness")
    lowest = float(np.quantile(heights, 0.001)) - _TAIL_MARGIN - points.shape[1]
    if len(field.base.means) > 1 or not len(field.widths):
        return Reach(lowest, np.inf, np.inf)
    # One base kernel knows little: away from the centres, the model is a guess.
    usual, rare = np.quantile(remoteness, [0.995, 0.999])
    return Reach(lowest, float(9 * rare), float(usual))
