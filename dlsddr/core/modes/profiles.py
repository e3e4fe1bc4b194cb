"""Count the rows along a line through each saddle, and test that profile for a dip.

This is a multiscale scan in one column, after a projection as in ISO-SPLIT (Magland and Barnett).
The line goes through the saddle, so a figure that bends away from it only loses rows on the sides.
"""

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.jit import Array
from dlsddr.core.modes.saddles import Saddles
from dlsddr.core.modes.significance import likelihood_ratio_z
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.observations import Observations

#: In log density. A shallower dip is no valley, however many rows show it: a model's own bias is
#: about that large.
LEAST_DIP = 0.1

# Set by trial on `benchmarks.scenes`.
# The bins on each side. More fit a valley more closely, and give chance more tries.
_BINS = 10
# The first ends at this share of the thinner blob's spread. The last reaches this factor beyond
# the path's end, and so many spreads more.
_FIRST_BIN, _BEYOND_END, _BEYOND_SPREADS = 0.3, 1.3, 2
# The squared radii of the tubes, in the blobs' variances, for each column across the line, of which
# there count at least so many. A wider tube has more rows, and more of other figures.
_TUBES, _FEWEST_COLUMNS = np.array([1.5, 5.0]), 1.5
# As shares of the way, the least spread of a blob and the least radius of a tube. With less, a thin
# figure that bends leaves the tube, and shows a valley.
_THINNEST, _NARROWEST = 0.03, 0.2
# In the valley's lengths, from its middle to a side. Further sides may be other clusters.
_FARTHEST = 1.5
# In log density, against overflow.
_DEEPEST = 300


def count_profiles(
    rows: Observations,
    index: KDTree,
    basins: Array,
    space: Space,
    saddles: Saddles,
    shapes: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """Return the counts (2, E, tubes, 2 sides, bins) and the bins' outer edges (E, bins).

    The first counts are of all rows, and the second of those whose ``basins`` (n,) have joined the
    saddle's own. The blobs at the ends of its path have the covariances ``shapes`` (E, 2, D, D).
    The line runs along the way between those, and Fisher's discriminant cuts the bins.
    Saddles that are not ``wanted`` (E,) get no counts.
    """
    count, size = saddles.places.shape
    counts, edges = np.zeros((2, count, len(_TUBES), 2, _BINS)), np.ones((count, _BINS))
    branches, ends = np.r_[: count + 1, -1], saddles.ends
    for e in np.argsort(-saddles.heights, kind="stable"):
        saddle, (start, end), (one, two) = saddles.places[e], ends[e], branches[saddles.pairs[e]]
        branches[branches == two] = one
        if not (wanted[e] and (length := np.linalg.norm(end - start))):
            continue
        way = (end - start) / length
        shape = shapes[e].mean(axis=0) + (_THINNEST * length) ** 2 * np.eye(size)
        normal = np.linalg.solve(shape, way)
        variance = 1 / (normal @ way)
        variances, axes = np.linalg.eigh(shape - variance * np.outer(way, way))
        radii = np.outer(_TUBES * max(size - 1, _FEWEST_COLUMNS), variances.clip(0))
        radii += (_NARROWEST * length) ** 2
        finest = np.sqrt(min(variance, *1 / (np.linalg.solve(shapes[e], way) @ way)))
        reach = _BEYOND_END * np.linalg.norm(ends[e] - saddle, axis=1).max()
        reach += _BEYOND_SPREADS * np.sqrt(variance)
        edges[e] = np.geomspace(min(_FIRST_BIN * finest, reach / _BINS), reach, _BINS)
        near = index.query_ball_point(saddle, reach + radii.max() ** 0.5, return_sorted=False)
        near = np.array(near, int)
        offsets = space.between(saddle, rows.points.take(near, axis=0))
        along = offsets @ (normal * variance)
        across = ((offsets - np.outer(along, way)) @ axes) ** 2
        bins = np.searchsorted(edges[e], np.abs(along)) + (_BINS + 1) * (along > 0)
        is_own = branches[basins[near]] == one
        for tube, window in enumerate((1 - (1 / radii) @ across.T).clip(0) ** 2):
            weighted = window * rows.weights[near]
            sums = [np.bincount(bins, of, 2 * _BINS + 2) for of in (weighted, weighted * is_own)]
            # As Kish's effective numbers of rows, which are Poisson counts near enough.
            worth = weighted.sum() / (weighted @ window + 1e-300)
            counts[:, e, tube] = worth * np.reshape(sums, (2, 2, -1))[..., :_BINS]
    return counts, edges


def scan_profiles(counts: Array, edges: Array, depths: Array) -> Array:
    """Return in standard errors (E,) how surely both sides stand above the middle of each profile.

    Any run of bins may be a side. It is taken to stand at most ``depths`` (E, 2) above the valley.
    """
    middle, first, last = np.indices([_BINS] * 3).reshape(3, -1)
    middle, first, last = np.array([middle, first, last])[:, (middle <= first) & (first < last)]
    every, passed = counts.cumsum(axis=4)
    valleys = every.sum(axis=2, keepdims=True)[..., middle]
    sides = (passed[..., last] - passed[..., first] - 1).clip(0)  # the blob may be a single row's
    # A side that is shorter than the valley could be a thin figure that only crosses the line.
    lengths = np.maximum((edges[:, last] - edges[:, first]) / (2 * edges[:, middle]), 1)
    even = sides / (lengths[:, None, None] * np.exp(LEAST_DIP))
    highest = np.exp(depths.clip(0, _DEEPEST))[:, None, :, None]
    valleys = np.maximum(valleys, np.minimum(even / highest, 1)) + 1e-200
    is_near = edges[:, first] <= _FARTHEST * np.maximum(2 * edges[:, middle], 3 * edges[:, :1])
    z_scores = (
        likelihood_ratio_z(sides, valleys, np.minimum(even / valleys, highest))
        * is_near[:, None, None]
    )
    best = np.maximum.reduceat(z_scores, np.flatnonzero(np.diff(middle, prepend=-1)), axis=3)
    return best.min(axis=2).max(axis=(1, 2), initial=0)
