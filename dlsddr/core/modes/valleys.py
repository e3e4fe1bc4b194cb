"""Count the rows in windows on a pass and on its two sides, to see what valley they show.

A model that tiles a ring or a box leaves ripples, and overshoots at hard edges. The rows do not. So
a valley is only as deep as both the model and the rows make it.
"""

import numpy as np
from scipy.spatial.distance import cdist

from dlsddr.core.jit import Array
from dlsddr.core.mixture.student import Mixture, group_shares
from dlsddr.core.modes.flood import Landscape, Passes, rise
from dlsddr.core.modes.saddles import Saddles
from dlsddr.core.sample.observations import Observations

_COUNTED_ROWS = 30_000
# Windows are thin along the way to resolve the valley, as shares of its legs, and wide across it to
# catch enough rows.
_THICKNESSES = np.array([0.14, 0.22, 0.34])
# With more columns than this, a window that catches enough rows is wider than the valley. The
# rows may then fill only a ripple's depth of it.
_SHARP_FEATURES = 3
# A wide window also takes in far lumps. Rows to which its own give less than this are left out.
_LEAST_SHARE = 0.01
# A dip that is shallower than this, in log density, is no valley, however many rows show it.
_LEAST_DIP = 0.1


def count_valleys(
    saddles: Saddles, observed: Observations, lumps: Mixture, land: Landscape, ripple: float
) -> Passes:
    """The ``lumps``, which are the landscape's parts, tell whose the rows are."""
    rows = observed.take(slice(_COUNTED_ROWS))
    shares = group_shares(rows.points, lumps, land.basins, len(land.peaks))
    found, depths = (
        np.zeros((len(saddles.pairs), 4)),
        saddles.end_heights - saddles.heights[:, None],
    )
    for e, (pair, place) in enumerate(zip(saddles.pairs, saddles.places, strict=True)):
        near = np.flatnonzero(shares[pair].sum(axis=0) > _LEAST_SHARE)
        window = saddles.ends[e] - place, saddles.scales[e], depths[e]
        found[e] = _count(rows.points[near] - place, rows.weights[near], *window)
    dips, counts, rises = found[:, 0], np.maximum(found[:, 1], 1), found[:, 2:]
    unseen = (depths.min(axis=1) - dips).clip(0)
    filled = unseen if rows.points.shape[1] <= _SHARP_FEATURES else unseen.clip(0, ripple)
    # The model knows a depth better than a count does, which may blur away half of it.
    heights = saddles.heights + (filled - dips - 2 / np.sqrt(counts)).clip(0)
    counts = np.maximum(counts * np.exp(filled - unseen), 1)
    # Rows cannot show a gap to be emptier than one row in it, whatever the lumps' tails say.
    ways = np.diff(saddles.ends, axis=1)
    lengths = np.sqrt(np.einsum("eia,eai->e", ways, np.linalg.solve(saddles.scales, ways.mT)))
    room = land.sizes[saddles.pairs] * lengths[:, None] / np.sqrt(2 * np.pi) / counts[:, None]
    emptiest = (saddles.end_heights - np.log(np.maximum(room, 1))).min(axis=1)
    levels = np.maximum(saddles.heights + filled, emptiest)
    return Passes(saddles.pairs, heights, levels, counts, rises)


def _count(
    offsets: Array, weights: Array, ends: Array, scale: Array, depths: Array
) -> tuple[float, ...]:
    """Return the dip, the rows in the valley, and the rise of each side. The pass is the origin."""
    variances, axes = np.linalg.eigh(scale)
    whitener = axes / np.sqrt(np.maximum(variances, 1e-15 * variances[-1]))
    white, centres = offsets @ whitener, np.vstack([0 * ends[0], ends]) @ whitener
    length = np.linalg.norm(centres[2] - centres[1]) + 1e-100
    route = (centres[2] - centres[1]) / length
    along = white @ route - (centres @ route)[:, None]
    across = cdist(centres, white, "sqeuclidean") - along**2
    # Beside a tight lump the valley is narrow, and a broad side has room for a thick window.
    legs = np.maximum(np.abs(centres[1:] @ route), 1e-3 * length)
    thicknesses = np.outer(_THICKNESSES, [legs.min(), *legs])
    exponents = (along / thicknesses[..., None]) ** 2 + across.clip(0) / max(len(route), 2)
    windows = np.exp(-np.minimum(exponents / 2, 100))
    sums, squares = windows @ weights + 1e-40, windows**2 @ weights + 1e-40
    # As Kish's effective numbers of rows, which are Poisson counts near enough.
    counts = sums * (sums.sum(axis=1) / squares.sum(axis=1))[:, None]
    dips = np.log(sums / thicknesses)[:, 1:] - np.log(sums / thicknesses)[:, :1]
    ratios = np.exp(np.minimum(dips - _LEAST_DIP, depths))
    rises = np.vectorize(rise)(counts[:, 1:], np.maximum(counts[:, :1], 1), ratios)
    best = rises.min(axis=1).argmax() if rises.min(axis=1).any() else -1
    return max(dips[best].min(), 0), counts[best, 0], *rises[best]
