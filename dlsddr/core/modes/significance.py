"""The z-score by which a side stands above a valley, and the threshold that chance sets for it.

Rows are counted on a side and in the valley, and `z_score` is the root of twice the log-likelihood
that would be lost if both had one density. It is in standard errors, and grows with the rows, with
the depth, and with the width of an empty gap.
"""

import numpy as np
from scipy.special import ndtri

from dlsddr.core.jit import Array, compiled, inlined, plain

#: The expected share of chance valleys among those that the default cut keeps. It is the method's
#: stated error rate: more finds closer clusters, and splits more figures.
FALSE_SHARE = 0.02
# No valley is kept that chance gives more often than this, however many others are sure.
_MOST_CHANCE = 0.1


@inlined
def z_score(side_rows: float, valley_rows: float, ratio: float) -> float:
    """Return how surely a side is denser than a valley, if it seems ``ratio`` times as dense."""
    if not (ratio > 1 and side_rows > 0):
        return 0.0
    total = side_rows + valley_rows
    lost = total * np.log((side_rows + valley_rows * ratio) / total) - valley_rows * np.log(ratio)
    return np.sqrt(max(2 * lost, 0.0))


def likelihood_ratio_z(side_rows: Array, valley_rows: Array | float, ratios: Array) -> Array:
    """Apply `z_score` to arrays that broadcast together."""
    given = np.broadcast_arrays(side_rows, valley_rows, ratios)
    return _z_scores(*(plain(np.array(part).ravel()) for part in given)).reshape(given[0].shape)


@compiled
def _z_scores(side_rows: Array, valley_rows: Array, ratios: Array) -> Array:
    z_scores = np.empty(len(ratios))
    for k in range(len(ratios)):
        z_scores[k] = z_score(side_rows[k], valley_rows[k], ratios[k])
    return z_scores


def least_significance(descending: Array) -> float:
    """Return the threshold that holds false discoveries among ``descending`` to `FALSE_SHARE`.

    It is the step-down test of Gavrilov, Benjamini and Sarkar, so many sure z-scores lower it.
    """
    ranks = np.arange(1, max(len(descending), 1) + 1)
    chances = ranks * FALSE_SHARE / (len(ranks) + 1 - ranks * (1 - FALSE_SHARE))
    thresholds = -ndtri(np.minimum(chances, _MOST_CHANCE))
    passed = np.cumprod(descending > thresholds[: len(descending)]).sum()
    return float(thresholds[min(passed, len(thresholds) - 1)])
