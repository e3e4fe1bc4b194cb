"""Place the kernels' centres, and measure how far apart things are."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from dlsddr.core.jit import Array

_ROWS_PER_CENTER = 60
_LLOYD_STEPS = 8
_LEAST_CELL = 3


def place_centers(points: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return at most ``count`` k-means centres of shuffled rows, and the spacing around each."""
    points = points[: max(_ROWS_PER_CENTER * count, 4000)]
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
        kept = sizes >= (min(_LEAST_CELL, sizes.max()) if count < len(points) / 6 else 1)
        centers = sums[kept] / sizes[kept, None]
    tree = KDTree(centers)
    if len(centers) == 1:
        return centers, np.array([np.median(tree.query(points)[0]) + 1e-4])
    neighbours = tree.query(centers, k=min(5, len(centers)))[0][:, 1:]
    # A lone centre's neighbours are other groups: its own rows say more about its scale.
    distances, cells = tree.query(points)
    rows = np.bincount(cells, minlength=len(centers))
    radii = np.sqrt(np.bincount(cells, distances**2, len(centers)) / np.maximum(rows, 1))
    spacing = neighbours.mean(axis=1)
    return centers, np.where(rows >= _LEAST_CELL, np.minimum(spacing, 4 * radii), spacing) + 1e-4


def median_distances(points: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Return each column's median distance between two rows, sigma_med in the paper, (D,)."""
    if len(points) > 1000 or weights.min() < weights.max():
        points = points[rng.choice(len(points), 1000, p=weights / weights.sum())]
    medians = []
    for column in points.T:
        gaps = pdist(column[:, None])
        # Most pairs of a mostly constant column are at distance zero.
        medians.append(np.median(gaps) or (np.median(gaps[gaps > 0]) if gaps.any() else 1.0))
    return np.array(medians)
