"""One measure of how surely a side stands above a valley, and the bar that chance sets for it.

Rows are counted on a side and in the valley, and `rise` is the root of twice the log-likelihood
that would be lost if both had one density. It is in standard errors, and grows with the rows, with
the depth, and with the width of an empty gap.
"""

import numpy as np
from scipy.special import ndtri

from dlsddr.core.jit import Array, inlined, kernel, plain

#: The expected share of chance valleys among those that the default cut keeps.
FALSE_SHARE = 0.02
# No rise is kept that chance gives more often than this, however many others are sure.
_MOST_CHANCE = 0.1


@inlined
def rise(side_rows: float, valley_rows: float, ratio: float) -> float:
    """Return how surely a side is denser than a valley, if it seems ``ratio`` times as dense."""
    if not (ratio > 1 and side_rows > 0):
        return 0.0
    total = side_rows + valley_rows
    lost = total * np.log((side_rows + valley_rows * ratio) / total) - valley_rows * np.log(ratio)
    return np.sqrt(max(2 * lost, 0.0))


def rises_of(side_rows: Array, valley_rows: Array | float, ratios: Array) -> Array:
    """Apply `rise` to arrays that broadcast together."""
    given = np.broadcast_arrays(side_rows, valley_rows, ratios)
    return _rises(*(plain(np.array(part).ravel()) for part in given)).reshape(given[0].shape)


@kernel
def _rises(side_rows: Array, valley_rows: Array, ratios: Array) -> Array:
    rises = np.empty(len(ratios))
    for k in range(len(ratios)):
        rises[k] = rise(side_rows[k], valley_rows[k], ratios[k])
    return rises


def least_significance(descending: Array) -> float:
    """Return the bar that holds false discoveries among ``descending`` rises to `FALSE_SHARE`.

    It is the step-down test of Gavrilov, Benjamini and Sarkar, so many sure rises lower the bar.
    """
    ranks = np.arange(1, max(len(descending), 1) + 1)
    chances = ranks * FALSE_SHARE / (len(ranks) + 1 - ranks * (1 - FALSE_SHARE))
    bars = -ndtri(np.minimum(chances, _MOST_CHANCE))
    passed = np.cumprod(descending > bars[: len(descending)]).sum()
    return float(bars[min(passed, len(bars) - 1)])
