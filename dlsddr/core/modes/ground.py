"""Find the ground that each cluster stands on, where that is higher than the even background.

The rows of a Gaussian lump lie a Gamma-distributed depth below its top, in log density. Ground
around it, whether a haze, a road or a far wider lump, adds a pile of rows at one depth. Such a pile
exceeds a Gaussian's tail, or follows a dip in the number of rows at each depth.
"""

import numpy as np
from scipy.special import gammainc

from dlsddr.core.jit import Array
from dlsddr.core.modes.significance import rises_of

_STEP, _STEPS = 0.25, 96  # of depth
_BATCH = 2**10  # clusters
_SLAB = 4  # steps in which a pile is looked for
# A lump has shown this share of its rows before its ground starts, ...
_WHOLE = 0.75
# ... and a pile holds this many times the rows of a Gaussian's tail.
_PILE = 3.0
# Both sides of a dip hold so many times its rows, and the roots of the counts differ by so much.
_DIP, _SURE_DIP = 2.0, 2.0


def find_grounds(
    tops: Array,
    labels: Array,
    heights: Array,
    weights: Array,
    size: int,
    *,
    only_dips: bool = False,
) -> tuple[Array, Array]:
    """Return the log density (C,) at which each cluster's ground starts, or minus infinity.

    Also return the log of its volume above that. The clusters have their ``tops`` (C,) in ``size``
    columns, and their points have ``labels``, ``heights`` and ``weights`` (n,). Lumps that are
    far from Gaussian, such as several together, show their ground by ``only_dips``.
    """
    order, starts, found = np.argsort(labels, kind="stable"), np.arange(0, len(tops), _BATCH), []
    for start, own in zip(
        starts, np.split(order, labels[order].searchsorted(starts[1:])), strict=True
    ):
        rows = labels[own] - start, heights[own], weights[own]
        found.append(_find_grounds(tops[start : start + _BATCH], *rows, size, only_dips))
    return tuple(np.hstack(found))


def _exceeds(rows: Array, dips: Array) -> Array:
    return (rows > _DIP * dips) & (np.sqrt(rows) > np.sqrt(dips + 1) + _SURE_DIP)


def _find_grounds(
    tops: Array, labels: Array, heights: Array, weights: Array, size: int, only_dips: bool
) -> tuple[Array, Array]:
    depths = (tops[labels] - heights).clip(0, 50)
    cells = labels * _STEPS + np.minimum(depths / _STEP, _STEPS - 1).astype(int)
    masses, volumes = (
        np.bincount(cells, of, len(tops) * _STEPS).reshape(-1, _STEPS).cumsum(axis=1)
        for of in (weights, weights * np.exp(depths))
    )
    limits = _STEP * np.arange(1, _STEPS + 1)
    shares = gammainc(size / 2, limits)
    lumps, start = masses / shares, int(np.searchsorted(shares, _WHOLE))
    tried = np.arange(start, max(_STEPS - _SLAB - 1, start))
    found = masses[:, tried + _SLAB] - masses[:, tried]
    tails = lumps[:, tried] * (shares[tried + _SLAB] - shares[tried])
    is_pile = found > _PILE * (tails + np.sqrt(tails) + 1) + 0.02 * lumps[:, tried]
    # The top must be a whole lump, and no ripple or chance clump on a wider figure.
    is_pile &= lumps[:, tried] < 1.5 * lumps[:, np.searchsorted(shares, 0.5), None]
    is_pile &= not only_dips
    # Or the lump may have any shape, if its rows thin out before the pile.
    slabs = masses - np.pad(masses, [(0, 0), (_SLAB, 0)])[:, :-_SLAB]
    is_dip = _exceeds(np.maximum.accumulate(slabs, axis=1), slabs)
    dips = np.minimum.accumulate(np.where(is_dip, slabs, np.inf), axis=1)
    fullest = np.maximum.accumulate(slabs[:, ::-1], axis=1)[:, ::-1][:, tried]
    is_pile |= _exceeds(found, dips[:, tried]) & (2 * found > fullest)
    own, at = np.nonzero(is_pile)
    above = masses[own, tried[at]]
    expected = volumes[own, tried[at]] * np.exp(-limits[tried[at] + _SLAB // 2]) + 1e-100
    rises = rises_of(above, found[own, at], above / expected)
    is_pile[own, at] = rises**2 > 2 * np.log(masses[own, -1] + 2)
    first = np.c_[is_pile, np.ones(len(tops), bool)].argmax(axis=1)
    levels = tops - np.r_[limits[tried] + _STEP, np.inf][first]
    inside = volumes[np.arange(len(tops)), np.r_[tried, np.minimum(start, _STEPS - 1)][first]]
    return levels, np.log(inside + 1e-100) - tops
