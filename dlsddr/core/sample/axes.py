"""The principal axes in which to look for the neighbours of a wide table's rows."""

import numpy as np
from scipy.linalg import eigh

from dlsddr.core.jit import Array
from dlsddr.core.sample.neighbours import half_squares, nearest_others
from dlsddr.core.sample.scaling import Scaler, Scaling

# Set by trial on `benchmarks.wide`.
#: The most directions that a mixture is fitted in. More need too many rows for their shapes.
MOST_DIRECTIONS = 24
# The axes of a graph, and the share of the variance at which they end. More keep finer structure,
# and more noise.
_FEWEST_AXES, _MOST_AXES, _ENOUGH_VARIANCE = 48, 512, 0.85
# The share at each end of a column that is no part of its range. More blows up sparse columns.
_TRIMMED = 0.001
# In standard errors, how surely neighbours must agree. Less takes noise for structure.
_SURE = 5
#: Limits of time: the rows and the neighbours of that test, and the rows that give the ranges.
PAIRED_ROWS, _PARTNERS, _RANGED_ROWS = 1000, 8, 4096
# A variance that is less than this power of the precision, beside the largest, is rounding.
_ROUNDING_POWER = 0.7


def neighbour_scaler(
    points: Array, scaling: Scaling, rng: np.random.Generator
) -> tuple[Scaler | None, bool]:
    """Return a scaler onto the axes that hold the structure of ``points`` (n, D), in float32.

    It is None if they are few. Also tell whether any lies beyond the first `MOST_DIRECTIONS`.
    """
    order = rng.permutation(len(points))
    origin, scales, limits = _ranges(points[order[:_RANGED_ROWS]], scaling)
    rows = np.empty(points.shape, np.float32)
    for some in np.array_split(np.arange(len(points)), len(points) // _RANGED_ROWS + 1):
        rows[some] = (points[order[some]].clip(*limits) - origin) / scales
    rows -= (mean := rows.mean(axis=0, dtype=np.float64).astype(np.float32))
    variances, axes = principal_axes(rows, min(_MOST_AXES, len(mean) - 1))
    if axes.shape[1] <= MOST_DIRECTIONS:
        return None, False
    axes[limits[0] == limits[1]] = 0  # a column that hardly ever varies has no say
    turned = rows @ axes
    enough = np.searchsorted(np.cumsum(variances), _ENOUGH_VARIANCE * variances.sum()) + 1
    count = min(_FEWEST_AXES, axes.shape[1])
    while count < min(enough, axes.shape[1]) and _rest_agrees(turned, count):
        count = min(2 * count, enough, axes.shape[1])
    size = np.sqrt(2 * half_squares(turned[:, :count]).mean() / count)
    expansion = np.vstack([size * axes[:, :count].T, np.zeros(len(axes))]).astype(np.float64)
    directions = np.ascontiguousarray(axes[:, :count] / size, np.float32)
    scales = scales.astype(np.float64)
    scaler = Scaler(origin + mean * scales, scales, np.arange(count), expansion, None, directions)
    return scaler, _rest_agrees(turned, MOST_DIRECTIONS)


def _ranges(points: Array, scaling: Scaling) -> tuple[Array, Array, Array]:
    """Return each column's middle and scale, and the limits (2, D) beyond which a value is extreme.

    The scale is the range. A standard deviation would blow up a pixel or a gene that is mostly 0.
    """
    ordered, trimmed = np.sort(points.T), int(np.ceil(_TRIMMED * len(points)))
    low, middle, high = ordered[:, [trimmed, len(points) // 2, -1 - trimmed]].T
    scales = high - low
    if scaling == "common":
        scales[:] = scales.max()
    return middle, np.where(scales > 0, scales, 1), np.array([low, high])


def principal_axes(rows: Array, most: int) -> tuple[Array, Array]:
    """Return all variances that are not zero, from the largest, and the first axes (D, most)."""
    gram = rows.T @ rows if len(rows) > rows.shape[1] else rows @ rows.T
    variances, axes = (part[..., ::-1] for part in eigh(gram, driver="evd"))
    variances = variances[variances > np.finfo(rows.dtype).eps ** _ROUNDING_POWER * variances[0]]
    axes = np.ascontiguousarray(axes[:, : min(most, len(variances))])
    if len(rows) <= rows.shape[1]:
        axes = rows.T @ axes / np.sqrt(variances[: axes.shape[1]])
    return variances, axes


def _rest_agrees(turned: Array, count: int) -> bool:
    """Tell whether rows that are neighbours on the first ``count`` axes are alike on the others.

    Those of a Gaussian are not, as its principal axes are independent.
    """
    others = nearest_others(_PARTNERS, turned[:, :count], slice(PAIRED_ROWS)).rows
    one, other = turned[:PAIRED_ROWS, count:], turned[others, count:].mean(axis=1)
    cosines = (one * other).sum(axis=1) / np.sqrt(half_squares(one) * half_squares(other) + 1e-30)
    return is_surely_positive(cosines)


def is_surely_positive(values: Array) -> bool:
    """Tell whether their mean is far above zero, in its standard errors."""
    return bool(values.mean() > _SURE * values.std() / np.sqrt(len(values)))
