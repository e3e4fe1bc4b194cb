"""Place the kernels' centres, and measure how far apart things are."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from dlsddr.core.jit import Array

# Limits of time: the rows that place the centres, for each and at least, and the steps of k-means.
_ROWS_PER_CENTER, _FEWEST_ROWS, _LLOYD_STEPS = 60, 4000, 8
# And the rows whose distances give a median.
_PAIRED_ROWS = 1000

# Set by trial on the ridge points of `benchmarks.accuracy`.
# A centre with fewer rows is dropped, unless the mean one has under twice as many. Fewer leave
# centres on outliers.
_LEAST_CELL = 3
# A centre's spacing is the mean way to so many others, but at most so many radii of its own rows.
# More of either gives wider kernels.
_NEIGHBOURS, _MOST_RADII = 4, 4
# In working units, for rows that all lie on their centres.
_LEAST_SPACING = 1e-4


def place_centers(points: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return at most ``count`` k-means centres of shuffled rows, and the spacing around each."""
    points = points[: max(_ROWS_PER_CENTER * count, _FEWEST_ROWS)]
    count = min(count, len(points))
    # Half start where the rows are, for detail; half far from those, so no small group is missed.
    seeds = list(range((count + 1) // 2))
    gaps = KDTree(points[seeds]).query(points)[0] ** 2
    columns = np.ascontiguousarray(points.T)
    while len(seeds) < count and gaps.any():
        passed = np.cumsum(gaps)
        seeds.append(int(np.searchsorted(passed, rng.random() * passed[-1])))
        gaps = np.minimum(gaps, ((columns - columns[:, seeds[-1], None]) ** 2).sum(axis=0))
    centers = points[seeds]
    for _ in range(_LLOYD_STEPS):
        cells = KDTree(centers).query(points)[1]
        sizes = np.bincount(cells)
        sums = np.column_stack([np.bincount(cells, column) for column in columns])
        are_full = 2 * _LEAST_CELL * count < len(points)
        kept = sizes >= (min(_LEAST_CELL, sizes.max()) if are_full else 1)
        centers = sums[kept] / sizes[kept, None]
    tree = KDTree(centers)
    if len(centers) == 1:
        return centers, np.array([np.median(tree.query(points)[0]) + _LEAST_SPACING])
    neighbours = tree.query(centers, k=min(_NEIGHBOURS + 1, len(centers)))[0][:, 1:]
    # A lone centre's neighbours are other groups: its own rows say more about its scale.
    distances, cells = tree.query(points)
    rows = np.bincount(cells, minlength=len(centers))
    radii = np.sqrt(np.bincount(cells, distances**2, len(centers)) / np.maximum(rows, 1))
    spacing = neighbours.mean(axis=1)
    spacing = np.where(rows >= _LEAST_CELL, np.minimum(spacing, _MOST_RADII * radii), spacing)
    return centers, spacing + _LEAST_SPACING


def median_distances(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Return each column's median distance between two rows, sigma_med in the paper, (D,)."""
    if len(points) > _PAIRED_ROWS or weights.min() < weights.max():
        points = points[rng.choice(len(points), _PAIRED_ROWS, p=weights / weights.sum())]
    medians = []
    for column in points.T:
        gaps = pdist(column[:, None])
        # Most pairs of a mostly constant column are at distance zero.
        medians.append(np.median(gaps) or (np.median(gaps[gaps > 0]) if gaps.any() else 1.0))
    return np.array(medians)
