"""Find the background around each cluster, where that is higher than the even one.

A row's *depth* is its log density below its cluster's peak. Those of a Gaussian have a Gamma
distribution. A haze, a road or a far wider blob around it adds many rows at one depth. So the
histogram of depths exceeds the Gaussian's tail there, or has a second mode beyond a dip.
"""

import numpy as np
from scipy.special import gammainc

from dlsddr.core.jit import Array
from dlsddr.core.modes.significance import likelihood_ratio_z

# The histogram's bins, and how many of them make a window. Finer ones only cost time.
_BIN_WIDTH, _BINS, _WINDOW = 0.25, 96, 4
_EDGES = _BIN_WIDTH * np.arange(1, _BINS + 1)
# Clusters that are taken at once, and a depth whose exponential cannot overflow.
_BATCH, _DEEPEST = 2**10, 50

# Tuned on the uneven backgrounds of `benchmarks.accuracy`. With each, lower finds fainter
# backgrounds, and cuts into more clusters that have none.
# A Gaussian has shown this share of its rows before its background starts.
_WHOLE = 0.75
# A window is background if it holds so many times the Gaussian's tail, and this share of its rows.
_TAIL_FACTOR, _LEAST_SHARE = 3.0, 0.02
# Both sides of a dip hold so many times its rows, and the roots of the counts differ by so much.
_DIP, _SURE_DIP = 2.0, 2.0
# And this one is higher for that: the most by which the Gaussian may outgrow its own upper half.
_MOST_GROWTH = 1.5


def local_floors(
    tops: Array,
    labels: Array,
    heights: Array,
    weights: Array,
    size: int,
    *,
    only_dips: bool = False,
) -> Array:
    """Return the log density (C,) at which each cluster's background starts, or minus infinity.

    The clusters have their ``tops`` (C,) in ``size`` columns, and their points have ``labels``,
    ``heights`` and ``weights`` (n,). Those that are far from Gaussian, such as several together,
    show their background by ``only_dips``.
    """
    order, starts, found = np.argsort(labels, kind="stable"), np.arange(0, len(tops), _BATCH), []
    batches = np.split(order, labels[order].searchsorted(starts[1:]))
    for start, own in zip(starts, batches, strict=True):
        rows = labels[own] - start, heights[own], weights[own]
        found.append(_floors(tops[start : start + _BATCH], *rows, size, only_dips))
    return np.concatenate(found)


def _floors(
    tops: Array, labels: Array, heights: Array, weights: Array, size: int, only_dips: bool
) -> Array:
    depths = (tops[labels] - heights).clip(0, _DEEPEST)
    bins = labels * _BINS + np.minimum(depths / _BIN_WIDTH, _BINS - 1).astype(int)
    # Above each edge: the rows, and the volume that they take in units of the peak's spacing.
    masses, volumes = (
        np.bincount(bins, of, len(tops) * _BINS).reshape(-1, _BINS).cumsum(axis=1)
        for of in (weights, weights * np.exp(depths))
    )
    shares = gammainc(size / 2, _EDGES)
    tried = np.arange(np.searchsorted(shares, _WHOLE), _BINS - _WINDOW - 1)
    if not len(tried):  # in so many columns, a Gaussian's own rows fill the histogram
        return np.full(len(tops), -np.inf)
    found = masses[:, tried + _WINDOW] - masses[:, tried]
    is_start = _follows_dip(masses, tried, found)
    if not only_dips:
        is_start |= _exceeds_tail(masses, shares, tried, found)
    # What stands above must be no chance clump of that background.
    own, at = np.nonzero(is_start)
    above = masses[own, tried[at]]
    expected = volumes[own, tried[at]] * np.exp(-_EDGES[tried[at] + _WINDOW // 2]) + 1e-100
    z_scores = likelihood_ratio_z(above, found[own, at], above / expected)
    is_start[own, at] = z_scores**2 > 2 * np.log(masses[own, -1] + 2)
    first = np.c_[is_start, np.ones(len(tops), bool)].argmax(axis=1)
    return tops - np.r_[_EDGES[tried] + _BIN_WIDTH, np.inf][first]


def _exceeds_tail(masses: Array, shares: Array, tried: Array, found: Array) -> Array:
    """Mark the windows that hold far more rows than a Gaussian of the rows above them would."""
    totals = masses / shares
    tails = totals[:, tried] * (shares[tried + _WINDOW] - shares[tried])
    is_full = found > _TAIL_FACTOR * (tails + np.sqrt(tails) + 1) + _LEAST_SHARE * totals[:, tried]
    # The top must be a whole blob, and no ripple or chance clump on a wider figure.
    halfway = totals[:, np.searchsorted(shares, 0.5), None]
    return is_full & (totals[:, tried] < _MOST_GROWTH * halfway)


def _follows_dip(masses: Array, tried: Array, found: Array) -> Array:
    """Mark the windows beyond a dip that hold over half as many rows as any deeper one."""
    windows = masses - np.pad(masses, [(0, 0), (_WINDOW, 0)])[:, :-_WINDOW]
    is_dip = _exceeds(np.maximum.accumulate(windows, axis=1), windows)
    dips = np.minimum.accumulate(np.where(is_dip, windows, np.inf), axis=1)
    fullest = np.maximum.accumulate(windows[:, ::-1], axis=1)[:, ::-1]
    return _exceeds(found, dips[:, tried]) & (2 * found > fullest[:, tried])


def _exceeds(rows: Array, dips: Array) -> Array:
    return (rows > _DIP * dips) & (np.sqrt(rows) > np.sqrt(dips + 1) + _SURE_DIP)
