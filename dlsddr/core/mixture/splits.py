"""Ways to cut the rows of one component into parts, and all rows at their widest gaps."""

from collections.abc import Iterator

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist

from dlsddr.core.jit import Array, compiled, plain
from dlsddr.core.mixture.em import MIN_ROWS

# Set by trial on `benchmarks.accuracy` and `benchmarks.scenes`. These only propose cuts, which the
# likelihood then judges: looser values cost time, and stricter ones miss clusters.
# The bins in which a cut is sought, and the rows' worth of the whole's variance that a side gets.
_BINS, _PRIOR_ROWS = 64, 0.3
# Valleys are sought within so many spreads, in bins of about so many rows, and are so much lower.
_REACH, _BIN_ROWS, _DIP = 2.5, 8, 2.5
_VALLEY_BINS = 16, 128
# A clump is sought around so many of so many rows, of at least so many, and holds this share.
_CLUMP_ANCHORS, _CLUMP_ROWS, _FEWEST_ROWS, _CLUMP_SHARE = 48, 1000, 8 * MIN_ROWS, 0.02
# In squared spreads. A clump that lies further out is no more surprising for that.
_FARTHEST = 9
#: The most rows that single linkage takes. Its groups count if their gaps are so much wider.
LINKED_ROWS, _ISOLATION = 2000, 3.0
# The rows at which a quick look for such gaps is taken.
_PROBES = 16


def views_of(offsets: Array, scale: Array) -> Array:
    """Return ``offsets`` (n, D) from a component's mean along its axes and the columns, (n, 2 D).

    Each is in the component's own spread there.
    """
    variances, axes = np.linalg.eigh(scale)
    whitener = axes / np.sqrt(np.maximum(variances, variances[-1] * 1e-15))
    return np.hstack([offsets @ whitener, offsets / np.sqrt(np.diag(scale))])


def propose_cuts(views: Array, weights: Array) -> Iterator[Array]:
    """Yield masks that cut rows in two."""
    white = views[:, : views.shape[1] // 2]
    yield white[:, -1] > 0
    for view, threshold in _best_thresholds(views, weights):
        yield views[:, view] > threshold
    radii = np.einsum("na,na->n", white, white)
    yield radii > np.median(radii)
    if len(white) > _FEWEST_ROWS:
        yield _densest_clump(white, radii)


def slice_at_valleys(views: Array, weights: Array) -> Array | None:
    """Label rows by the blobs of the view that has most, if that is three or more.

    Blobs in a row gain nothing from any one cut in two, as each half is as even as the whole.
    """
    n_bins = int(np.clip(weights.sum() / _BIN_ROWS, *_VALLEY_BINS))
    is_valley = _valleys(views, weights, n_bins)
    view = is_valley.sum(axis=1).argmax()
    cuts = _REACH * (2 * (np.flatnonzero(is_valley[view]) + 1) / n_bins - 1)
    return cuts.searchsorted(views[:, view]) if len(cuts) > 1 else None


@compiled
def _valleys(views: Array, weights: Array, n_bins: int) -> Array:
    """Mark in each view's histogram (V, bins) where a bin and the next are a valley's floor."""
    counts, is_valley = (
        np.zeros((views.shape[1], n_bins)),
        np.zeros((views.shape[1], n_bins), np.bool_),
    )
    for i in range(len(views)):
        for view in range(views.shape[1]):
            if abs(views[i, view]) < _REACH:
                place = min(int((views[i, view] / _REACH + 1) / 2 * n_bins), n_bins - 1)
                counts[view, place] += weights[i]
    for view in range(len(counts)):
        top, low, at = 0.0, np.inf, 0
        for place in range(n_bins - 1):
            rows = counts[view, place] + counts[view, place + 1]
            if min(top, rows) > _DIP * low + 2 * MIN_ROWS:
                is_valley[view, at], top = True, 0.0
            if rows > top:
                top, low = rows, np.inf
            elif rows < low:
                low, at = rows, place
    return is_valley


def isolated_groups(points: Array) -> Array | None:
    """Label few rows by groups, if all gaps between those are far wider than any within them."""
    if not 4 <= len(points) <= LINKED_ROWS:
        return None
    links = linkage(points, "single")
    gaps = links[(len(points) - 2) // 2 :, 2] + 1e-300  # a group has two rows or more, on the mean
    jump = np.argmax(gaps[1:] / gaps[:-1])
    if gaps[jump + 1] < _ISOLATION * gaps[jump]:
        return None
    return fcluster(links, gaps[jump], "distance") - 1


def may_have_groups(points: Array) -> bool:
    """Tell quickly whether the distances from a few ``points`` jump, as they do between blobs."""
    squares = np.sort(cdist(points[:_PROBES], points[:LINKED_ROWS], "sqeuclidean"))[:, 1:] + 1e-100
    return bool(np.median((squares[:, 1:] / squares[:, :-1]).max(axis=1, initial=0)) > _ISOLATION)


@compiled
def _histograms(views: Array, weights: Array) -> Array:
    """Sum weight, value and square in bins that widen towards the tails: (3, views, bins)."""
    sums = np.zeros((views.shape[1], _BINS, 3))
    for i in range(len(views)):
        for view in range(views.shape[1]):
            value = views[i, view]
            place = min(int((value / (2 + abs(value)) + 1) * (_BINS / 2)), _BINS - 1)
            sums[view, place, 0] += weights[i]
            sums[view, place, 1] += weights[i] * value
            sums[view, place, 2] += weights[i] * value * value
    return sums


def _best_thresholds(views: Array, weights: Array) -> set[tuple[int, float]]:
    """Find the cuts along one view that best suit two unequal Gaussians, and two equal ones."""
    below = _histograms(plain(views), weights).transpose(2, 0, 1).cumsum(axis=2)
    whole = below[:, :, -1:]
    variance = whole[2] / whole[0] - (whole[1] / whole[0]) ** 2 + 1e-12
    sides = np.stack([below, whole - below], axis=1)
    counts = np.maximum(sides[0], 1e-9)
    scatter = np.maximum(sides[2] - sides[1] ** 2 / counts, 0) / variance
    spreads = (scatter + _PRIOR_ROWS) / (counts + _PRIOR_ROWS)
    likelihood = (counts * (np.log(counts) - 0.5 * np.log(spreads))).sum(axis=0)
    allowed = counts.min(axis=0) >= MIN_ROWS
    cuts = set()
    for merit in (likelihood, -scatter.sum(axis=0)) if allowed.any() else ():
        view, place = np.unravel_index(np.where(allowed, merit, -np.inf).argmax(), merit.shape)
        edge = (place + 1) / (_BINS / 2) - 1
        cuts.add((int(view), float(2 * edge / (1 - abs(edge)))))
    return cuts


def _densest_clump(white: Array, radii: Array) -> Array:
    """Mark the small ball that holds the most rows beyond what the component expects there."""
    rows = white[:_CLUMP_ROWS]
    size = int(max(2 * MIN_ROWS, _CLUMP_SHARE * len(rows)))
    reach = np.partition(cdist(rows[:_CLUMP_ANCHORS], rows, "sqeuclidean"), size, axis=1)[:, size]
    excess = np.minimum(radii[: len(reach)], _FARTHEST) - white.shape[1] * np.log(reach + 1e-300)
    best = excess.argmax()
    return cdist(white, rows[best : best + 1], "sqeuclidean")[:, 0] <= reach[best]
