"""One measure of how surely a side stands above a valley, and the bar that chance sets for it.

Rows are counted on a side and in the valley, and `rise` is the root of twice the log-likelihood
that would be lost if both had one density. It is in standard errors, and grows with the rows, with
the depth, and with the width of an empty gap.
"""

import numpy as np

from dlsddr.core.jit import Array, inlined, kernel, plain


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


def count_tests(descending: Array, n_rows: float) -> Array:
    """Return of how many tests each saddle is the best; lesser ones show how rough a field is."""
    ranks, roughness = np.arange(1, len(descending) + 1), np.minimum(descending, 2) ** 2
    lesser = roughness.sum() - np.cumsum(roughness)
    # Each saddle is itself the best of the few valleys that its rows have room for.
    valleys = np.clip(n_rows / 4, 1, 2)
    return valleys * ranks * (1 + lesser / ranks) ** 1.5 if len(ranks) else np.array([valleys])


def least_significance(descending: Array, n_tests: Array | float) -> float:
    """Return the rise that chance explains, which many sure ones lower (Benjamini and Hochberg).

    The r-th highest of so many tests by chance is near the root of 2 log(tests / r).
    """
    ranks = np.arange(1, max(len(descending), 1) + 1)
    bounds = np.sqrt(2 * (np.log(np.maximum(n_tests / ranks, 1)) + 1))
    passing = np.flatnonzero(descending > bounds[: len(descending)])
    return float(bounds[passing.max(initial=0)])
