"""Rows that lie on top of each other, which are one observation however many they are."""

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.jit import Array

# Set by trial on the weighted and repeated tables of `tests/estimators/test_piles_and_gaps.py`.
#: A row counts at most so many times as much as the rows around it. More lets it make a cluster.
HEAVIEST_ROW = 4.0
# Those rows are so many. Fewer follow weights that vary with the place, and are noisier.
_AROUND = 12
# Only rows that are heavy beside this quantile of all are looked at, which saves time.
_LIGHT_QUANTILE = 0.25
#: So few distinct rows, each repeated, are locations and no sample of a density.
MOST_LOCATIONS = 50
# A pile stands alone if its neighbours are so many times as far from it as from each other. With
# less, a heavy row in a tail is a cluster.
_ALONE = 2.0
# Copies are at most so many, and so many times nearer to each other than to any other row. A
# smaller factor takes tight clusters for copies. They are sought if this share of rows has any.
_MOST_COPIES, _COPY_GAP, _COPIED_SHARE = 32, 300.0, 0.03
# In the same terms, a group of a few rows that is plain to see.
_MOST_MEMBERS, _GROUP_GAP = 20, 3.0

# Limits of time and memory: the rows that are asked, searched and scaled, and a batch's values.
_PROBES, _SLAB_ROWS, _SCALED_ROWS, _BATCH_VALUES = 128, 4096, 1024, 2**18
# A sketch has so many axes, along rows that are clipped here and get this much noise.
_MOST_AXES, _CLIPPED, _AXIS_NOISE = 8, 5, 0.3
# Its unit in a column is this quantile of the distances from the median.
_SCALE_QUANTILE = 0.75


def capped_counts(points: Array, counts: Array) -> Array:
    """Return the ``counts`` (n,) of distinct ``points`` (n, D), less what piles have to excess.

    Weights that vary with the place are left alone, and so is a pile far from all other rows.
    """
    heavy = np.flatnonzero(counts > HEAVIEST_ROW * np.quantile(counts, _LIGHT_QUANTILE))
    if not len(heavy) or len(points) <= _AROUND:
        return counts
    index = KDTree(sketch := _sketch(points), balanced_tree=False)
    gaps, near = (of[:, 1:] for of in index.query(sketch[heavy], _AROUND + 1, eps=1))
    caps = HEAVIEST_ROW * np.median(counts[near], axis=1)
    over = np.flatnonzero(counts[heavy] > caps)
    theirs = index.query(sketch[near[over]], [_AROUND + 1], eps=1)[0][..., 0]
    over = over[gaps[over, _AROUND // 3] < _ALONE * np.median(theirs, axis=1)]
    capped = counts.copy()
    capped[heavy[over]] = caps[over]
    return capped


def merge_copies(points: Array, counts: Array) -> tuple[Array, Array]:
    """Make one row of ``points`` (n, D) that differ by next to nothing, and add their counts."""
    if len(points) <= 2 * MOST_LOCATIONS:
        return points, counts
    sketch = _sketch(points)
    # Copies are as near in one column as in all, so a slab holds whole sets of them.
    middle = np.abs(sketch[:, 0] - np.median(sketch[:_SLAB_ROWS, 0]))
    slab = np.argpartition(middle, min(_SLAB_ROWS, len(points) - 1))[:_SLAB_ROWS]
    inner, outer = _widest_steps(sketch[slab], 1, _MOST_COPIES)
    if np.mean(are_copies := outer > _COPY_GAP * inner) < _COPIED_SHARE:
        return points, counts
    reach = np.median(np.sqrt(inner * outer)[are_copies])
    near = KDTree(sketch).query(sketch, _MOST_COPIES + 1, distance_upper_bound=reach)[1]
    firsts = np.where(near[:, -1] < len(points), np.arange(len(points)), near.min(axis=1))
    kept, owners = np.unique(firsts, return_inverse=True)
    if len(kept) <= MOST_LOCATIONS:
        return points, counts
    return points[kept], np.bincount(owners, counts)


def has_tiny_groups(points: Array) -> bool:
    """Tell whether most ``points`` (n, D) lie in groups of a few, far from all other rows."""
    if len(points) <= _MOST_MEMBERS:
        return False
    inner, outer = _widest_steps(points, 3, _MOST_MEMBERS)
    return bool(np.mean(outer > _GROUP_GAP * inner) > 0.5)


def _widest_steps(points: Array, fewest: int, most: int) -> tuple[Array, Array]:
    """Return the distances at which the neighbours of some ``points`` jump most: before, after."""
    probes, ranks = points[:: len(points) // _PROBES + 1], range(fewest + 1, most + 2)
    gaps = KDTree(points, balanced_tree=False).query(probes, list(ranks))[0] + 1e-100
    last = (gaps[:, 1:] / gaps[:, :-1]).argmax(axis=1)
    return gaps[np.arange(len(gaps)), last], gaps[np.arange(len(gaps)), last + 1]


def _sketch(points: Array) -> Array:
    """Return the rows in few columns of a like spread, in which neighbours are quickly found."""
    some = points[:: len(points) // _SCALED_ROWS + 1].astype(np.float64)
    middle = np.median(some, axis=0)
    low, high = np.quantile(np.abs(some - middle), [_SCALE_QUANTILE, 1], axis=0)
    scales = np.where(low > 0, low, np.where(high > 0, high, 1))
    if points.shape[1] <= _MOST_AXES:
        return ((points - middle) / scales).clip(-1e9, 1e9)
    # Rows point along the table's widest directions. The noise leaves no column unseen.
    ways = ((some - middle) / scales)[:: len(some) // _MOST_AXES or 1][:_MOST_AXES]
    ways = ways.clip(-_CLIPPED, _CLIPPED)
    axes = np.linalg.qr(np.random.default_rng(0).normal(ways, _AXIS_NOISE).T)[0]
    parts = np.array_split(points, points.size // _BATCH_VALUES + 1)
    return np.vstack([((p - middle) / scales).clip(-1e9, 1e9) @ axes for p in parts])
