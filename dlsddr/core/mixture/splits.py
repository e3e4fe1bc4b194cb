"""Ways to cut the rows of one kernel in two, and all rows at their widest gaps."""

from collections.abc import Iterator

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import cdist

from dlsddr.core.jit import Array, kernel, plain
from dlsddr.core.mixture.em import MIN_ROWS

_BINS = 64
_CLUMP_ANCHORS = 48
_CLUMP_ROWS = 1000
LINKED_ROWS, _ISOLATION = 2000, 3.0


def propose_cuts(offsets: Array, weights: Array, scale: Array) -> Iterator[Array]:
    """Yield masks that cut rows, given as ``offsets`` (n, D) from a kernel's mean, in two."""
    variances, axes = np.linalg.eigh(scale)
    whitener = axes / np.sqrt(np.maximum(variances, variances[-1] * 1e-15))
    white = offsets @ whitener
    views = np.hstack([white, offsets / np.sqrt(np.diag(scale))])
    yield white[:, -1] > 0
    for view, threshold in _best_thresholds(views, weights):
        yield views[:, view] > threshold
    radii = np.einsum("na,na->n", white, white)
    yield radii > np.median(radii)
    if len(white) > 8 * MIN_ROWS:
        yield _densest_clump(white, radii)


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


@kernel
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
    spreads = (scatter + 0.3) / (counts + 0.3)
    likelihood = (counts * (np.log(counts) - 0.5 * np.log(spreads))).sum(axis=0)
    allowed = counts.min(axis=0) >= MIN_ROWS
    cuts = set()
    for merit in (likelihood, -scatter.sum(axis=0)) if allowed.any() else ():
        view, place = np.unravel_index(np.where(allowed, merit, -np.inf).argmax(), merit.shape)
        edge = (place + 1) / (_BINS / 2) - 1
        cuts.add((int(view), float(2 * edge / (1 - abs(edge)))))
    return cuts


def _densest_clump(white: Array, radii: Array) -> Array:
    """Mark the small ball that holds the most rows beyond what the kernel expects there."""
    rows = white[:_CLUMP_ROWS]
    size = int(max(2 * MIN_ROWS, len(rows) / 50))
    reach = np.partition(cdist(rows[:_CLUMP_ANCHORS], rows, "sqeuclidean"), size, axis=1)[:, size]
    excess = np.minimum(radii[: len(reach)], 9) - white.shape[1] * np.log(reach + 1e-300)
    best = excess.argmax()
    return cdist(white, rows[best : best + 1], "sqeuclidean")[:, 0] <= reach[best]
