"""Find the few directions of a wide table that hold its structure.

Groups show in two ways: they make columns vary together, and they make a column depart from a
Gaussian. What is left is dropped if it is noise, or if the rows are too few to make use of it.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtri, ndtri, rel_entr

from dlsddr.core.jit import Array
from dlsddr.core.sample.axes import (
    MOST_DIRECTIONS,
    PAIRED_ROWS,
    is_surely_positive,
    neighbour_scaler,
    principal_axes,
)
from dlsddr.core.sample.sampling import MOST_COLUMNS
from dlsddr.core.sample.scaling import Scaler, Scaling, fit_scaler

# Set by trial on `benchmarks.wide` and on generated groups among columns of noise.
# A table of up to so many columns is never reduced, and a reduced one has room for so many.
_FEW_COLUMNS, _FEWEST_DIRECTIONS = 40, 16
# Rows for each squared column: enough for the shapes of ten components. More reduces more tables.
_ROWS_FOR_SHAPES = 5
# With fewer rows, a graph of 30 neighbours shows no valley.
_FEWEST_LINKED_ROWS = 200
# The share at each end of a column that has no say. Less lets rare extremes claim the directions.
_TRIMMED = 0.01
# The chance that any Gaussian column passes for another kind, and the most bins of that test.
_FALSE_CHANCE, _MOST_BINS = 0.01, 24
# One cut takes the first share of a flat column's variance, and surely the second only at a dip.
_EVEN_SPLIT, _SURE_SPLIT = 0.75, 0.8
# Of the widest. A direction with less spread is left by rounding or clipping.
_FAINTEST = 1e-3
# Limits of time, for the rows that are tested.
_TESTED_ROWS, _TESTED_VALUES = 5000, 2**22
# Gavish and Donoho's polynomial in the aspect of the table, from their paper.
_NOISE_FACTOR = [0.56, -0.95, 1.82, 1.43]


def is_wide(n_rows: int, n_columns: int) -> bool:
    """Tell whether the columns are too many to be modelled as they are, from so many rows."""
    return n_columns > min(max(np.sqrt(n_rows / _ROWS_FOR_SHAPES), _FEW_COLUMNS), MOST_COLUMNS)


def wide_scaler(
    points: Array, weights: Array, scaling: Scaling, rng: np.random.Generator, *, may_link: bool
) -> tuple[Scaler, bool]:
    """Return a scaler onto a few directions of ``points`` (n, D), and False.

    If the structure fills many and one ``may_link`` the rows, return one for a graph, and True.
    """
    for_graph, is_deep = None, False
    if may_link and len(points) >= _FEWEST_LINKED_ROWS:
        for_graph, is_deep = neighbour_scaler(points, scaling, rng)
    if for_graph and is_deep:
        return for_graph, True
    points = points.astype(np.float64, copy=False)
    scaler = fit_scaler(points, weights, scaling, robust=True)
    scaler, is_crowded = with_directions(scaler, points, weights, rng)
    return (for_graph, True) if for_graph and is_crowded else (scaler, False)


def with_directions(
    scaler: Scaler, points: Array, weights: Array, rng: np.random.Generator
) -> tuple[Scaler, bool]:
    """Make a scaler of all columns see only the telling directions of the ``points`` (n, D).

    Also tell whether more directions tell something than it can keep.
    """
    rows, shares = scaler.enter(points), weights / weights.sum()
    tested = rng.permutation(len(rows))[: min(_TESTED_ROWS, _TESTED_VALUES // rows.shape[1])]
    # Rare extremes would claim directions of their own.
    np.clip(rows, *np.quantile(rows[tested], [_TRIMMED, 1 - _TRIMMED], axis=0), out=rows)
    rows -= (mean := shares @ rows)
    if not rows.any():  # the extremes are all that there is
        rows = scaler.enter(points)
        rows -= (mean := shares @ rows)
        tested = np.argsort(-np.abs(rows).max(axis=1))[: len(tested)]
    weighted, rows = rows, rows[tested]
    weighted *= np.sqrt(shares)[:, None]
    room = int(np.clip(np.sqrt(len(points) / 2), _FEWEST_DIRECTIONS, MOST_DIRECTIONS))
    variances, axes = principal_axes(weighted, room)
    count = min(_above_noise(variances, max(points.shape)), room)
    rest = rows - rows @ axes[:, :count] @ axes[:, :count].T
    lumpy, splits = _lumpy_columns(rest)
    is_full = _has_neighbours(np.delete(rest, lumpy[: room - count], axis=1), rng)
    # Flat or skewed noise columns are lumpy too, but they leave room for those with a dip.
    telling = len(lumpy) if count else np.count_nonzero(splits > _SURE_SPLIT)
    is_crowded = count + telling >= room or (is_full and count > 0)
    if is_full or not count + len(lumpy):
        count, lumpy = axes.shape[1], lumpy[splits > _EVEN_SPLIT]
    lumpy = lumpy[: max(room - count, room // 4)]
    count = min(count, room - len(lumpy))
    chosen = np.hstack([axes[:, :count], np.arange(len(axes))[:, None] == lumpy])
    basis, triangle = np.linalg.qr(chosen)
    basis = _varying(basis[:, np.abs(np.diag(triangle)) > _FAINTEST], scaler.enter(points[tested]))
    size = np.sqrt(np.mean((rows @ basis) ** 2))
    expansion = np.vstack([size * basis.T, mean - basis @ (mean @ basis)])
    kept = np.arange(basis.shape[1])
    return scaler._replace(kept=kept, expansion=expansion, directions=basis / size), bool(
        is_crowded
    )


def _varying(basis: Array, rows: Array) -> Array:
    """Leave out of the ``basis`` (D, R) what the ``rows`` (n, D) show only once they are clipped.

    Clipping bends rows of a low rank, and so gives them faint axes of its own.
    """
    ways = np.diff(rows @ basis, axis=0)
    ways /= np.linalg.norm(ways, axis=1, keepdims=True) + 1e-300  # so no extreme row has much say
    _, spreads, turn = np.linalg.svd(ways, full_matrices=False)
    is_real = spreads >= _FAINTEST * spreads[0]
    return basis if is_real.all() else basis @ turn[is_real].T


def _above_noise(variances: Array, longer_side: int) -> int:
    """Count by Gavish and Donoho's threshold, which takes the noise's size from the median."""
    aspect = len(variances) / longer_side
    factor = np.polyval(_NOISE_FACTOR, aspect)
    return int(np.count_nonzero(variances > factor**2 * np.median(variances)))


def _lumpy_columns(rows: Array) -> tuple[Array, Array]:
    """Return the columns that clearly are not Gaussian, by the variance that a cut takes."""
    count, spreads = len(rows), rows.std(axis=0)
    white = np.sort((rows - rows.mean(axis=0)) / np.maximum(spreads, 1e-300), axis=0)
    n_bins = int(np.clip(np.sqrt(count) / 2, 4, _MOST_BINS))
    edges = ndtri(np.arange(n_bins + 1) / n_bins)
    shares = np.diff([np.searchsorted(column, edges) for column in white.T]) / count
    surprise = 2 * count * rel_entr(shares, 1 / n_bins).sum(axis=1)
    is_lumpy = surprise > chdtri(n_bins - 3, _FALSE_CHANCE / len(spreads))
    lumpy = np.flatnonzero(is_lumpy & (spreads > _FAINTEST * spreads.max()))
    below = np.arange(1, count)[:, None]
    splits = white[:-1, lumpy].cumsum(axis=0) ** 2 / (below * (count - below))
    trimmed = int(_TRIMMED * count)
    splits = splits[trimmed : count - 1 - trimmed].max(axis=0)
    order = np.argsort(-splits, kind="stable")
    return lumpy[order], splits[order]


def _has_neighbours(rows: Array, rng: np.random.Generator) -> bool:
    """Tell whether rows that are close in half of the columns are close in the others too."""
    rows = rows[:PAIRED_ROWS, rng.permutation(rows.shape[1])]
    one, other = np.array_split(rows, 2, axis=1)
    if not other.size:
        return False
    gaps = cdist(one, one, "cosine") + np.diag(np.full(len(one), np.inf))
    agreement = (other * other[np.nan_to_num(gaps, nan=2).argmin(axis=1)]).sum(axis=1)
    return is_surely_positive(agreement)
