"""Turn a sample with repeats, weights and rounding into rows that a density can be fitted to."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dlsddr.core.jit import Array
from dlsddr.core.sample.piles import HEAVIEST_ROW, MOST_LOCATIONS, capped_counts
from dlsddr.core.sample.rounding import (
    DIGITS,
    Rounding,
    find_atoms,
    find_rounding,
    undo_rounding,
    usual_gaps,
)
from dlsddr.core.sample.sampling import MOST_COLUMNS

#: Larger values than this would overflow when squared and summed.
LARGEST_VALUE = 1e9
# In the scaler's units. A smaller variance is lost in double precision, or in the paper's single.
_LEAST_VARIANCE, _PAPER_VARIANCE = 1e-18, 1e-8

# Set by trial on the tables with repeats and weights in `tests/cases.py`. Each trades true counts,
# which are evidence, against repeats, which are not.
# A few locations count as such with so many rows each, and each as at most so many.
_LEAST_VISITS, _LOCATION_ROWS = 5.0, 40.0
# A heavy row's copies spread over this share of the way to the next row; at locations, over this
# share of the least such spread.
_COPY_SPREAD, _LOCATION_SPREAD = 0.25, 0.2
# Whole counts this far above the median are piles.
_PILE = 10.0
#: Weights above this quantile count as that, unless the rest then keep less than this share.
HEAVY_QUANTILE, _LEAST_KEPT = 0.99, 0.05
# A histogram has a usual count above this, and in no column distinct values for this share of rows.
_HISTOGRAM_COUNT, _MOST_DISTINCT = 1.5, 0.9
# Its next row is within so many steps, and in one column the log of its steps bends by under this.
_NEXT_STEP, _REGULAR = 1.5, 0.3
# Limits of time: the rows that are asked for that, and for their usual spacing.
_PROBES, _SPACED_ROWS = 64, 200


@dataclass(frozen=True)
class Observations:
    """Rows in random order, so that any leading part is a sample too."""

    points: Array  # (n, D) in the working coordinates
    weights: Array  # (n,) how many independent observations each is worth
    min_variance: Array  # (D,) variance below which the data cannot tell anything apart
    roundings: tuple[Rounding | None, ...] = ()  # what was undone in each column
    is_histogram: bool = False  # whether equal rows were taken as separate observations
    curvature: float = 0.0  # of their `Space`
    atoms: tuple[Rounding | None, ...] = ()  # clipped or coarser values that were spread first
    sources: Array | None = None  # (n,) the distinct row that each comes from
    shares: Array | None = None  # of each distinct row's weight, what counts; under 1 in a pile

    def counted_share(self, counts: Array) -> float:
        """Return the share of the distinct rows' ``counts`` that is not a pile's excess."""
        return 1.0 if self.shares is None else float(np.average(self.shares, weights=counts))

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Array | slice) -> "Observations":
        return Observations(self.points[rows], self.weights[rows], self.min_variance)

    def resample(self, rng: np.random.Generator) -> "Observations":
        """Draw the weights of one Bayesian bootstrap replicate."""
        return Observations(
            self.points,
            self.weights * rng.exponential(size=len(self)),
            self.min_variance,
            curvature=self.curvature,
        )


def distinct_rows(points: Array, weights: Array) -> tuple[Array, Array]:
    """Sort the rows and add up the weights of equal ones.

    All later steps see only this, so neither row order nor repeats versus weights can matter.
    """
    order = np.argsort(points[:, 0])
    if np.diff(points[order, 0]).all():
        return points[order], weights[order]
    if points.shape[1] > MOST_COLUMNS:  # any order will do, and that of the bytes is far quicker
        rows = np.ascontiguousarray(points + 0.0)  # no negative zeros
        order = np.argsort(rows.view(f"V{rows[0].nbytes}")[:, 0])
    else:
        order = np.lexsort(points.T[::-1])
    points = points[order]
    starts = np.flatnonzero(np.r_[True, (points[1:] != points[:-1]).any(axis=1)])
    return points[starts], np.add.reduceat(weights[order], starts)


def plain_observations(points: Array, counts: Array, rng: np.random.Generator) -> Observations:
    """Take distinct rows as they are."""
    order = rng.permutation(len(points))
    points = np.clip(points[order], -LARGEST_VALUE, LARGEST_VALUE)
    min_variance = np.full(points.shape[1], _PAPER_VARIANCE)
    weights = counts[order] / min(typical_count(counts), 1.0)
    return Observations(points, weights, min_variance, sources=order)


def dequantized_observations(
    points: Array, counts: Array, rng: np.random.Generator, max_rows: int
) -> Observations:
    """Take distinct rows, and spread out what rounding or repeating has piled up."""
    points = np.clip(points, -LARGEST_VALUE, LARGEST_VALUE)
    typical, shares = typical_count(counts), np.ones(len(counts))
    if is_histogram := typical > _HISTOGRAM_COUNT and _fills_lattice(points, counts, rng):
        # A histogram: a cell's count is so many separate observations.
        weights = counts / max(1.0, counts.sum() / max_rows)
        copies = np.ceil(weights).astype(int)
        blur = np.zeros(len(points))
    else:
        # Scattered rows: writing each a thousand times tells nothing new.
        # Unless they are a few locations, whose repeats are all that there is to go by.
        are_locations = len(points) <= MOST_LOCATIONS and typical >= _LEAST_VISITS
        if not are_locations:
            shares = (capped := capped_counts(points, counts)) / counts
            counts, typical = capped, typical_count(capped)
        weights = counts / (max(1.0, typical / _LOCATION_ROWS) if are_locations else typical)
        weights /= max(1.0, weights.sum() / (HEAVIEST_ROW * max_rows))
        is_heavy = weights > HEAVIEST_ROW
        copies = np.ceil(
            np.maximum(weights / HEAVIEST_ROW, np.minimum(weights, _LOCATION_ROWS) * is_heavy)
        )
        copies, blur = copies.astype(int), _blur(points, is_heavy, are_locations)
    source = rng.permutation(np.repeat(np.arange(len(points)), copies))
    # The copies of a scattered row are no sign of rounding.
    columns = (points[source] if is_histogram else points).T
    roundings = tuple(map(find_rounding, columns))
    atoms = tuple(map(find_atoms, columns, roundings))
    points, blur = points.take(source, axis=0), blur[source]
    for pair in zip(points.T, atoms, strict=True):
        undo_rounding(*pair, rng)
    min_variance = np.array(
        [undo_rounding(*pair, rng) for pair in zip(points.T, roundings, strict=True)]
    )
    blurred = np.flatnonzero(blur)
    points[blurred] += blur[blurred, None] * rng.normal(size=(len(blurred), points.shape[1]))
    weights = weights[source] / copies[source]
    found = roundings, is_histogram, 0.0, atoms, source, shares
    return Observations(points, weights, min_variance + _LEAST_VARIANCE, *found)


def typical_count(counts: Array) -> float:
    """Return the count that makes the total equal Kish's effective size, the heaviest 1% aside."""
    shares = counts / counts.max()
    cap = np.quantile(shares, HEAVY_QUANTILE, method="lower")
    if (counts == counts.round()).all():  # a pile of one row takes nothing from the others
        shares = np.minimum(shares, min(cap, _PILE * np.median(shares)))
    # Where a few rows hold nearly all the weight, they are the data and not exceptions to it.
    elif np.minimum(shares, cap).sum() > _LEAST_KEPT * shares.sum():
        shares = np.minimum(shares, cap)
    return float(counts.max() * (shares @ shares) / shares.sum())


def _fills_lattice(points: Array, counts: Array, rng: np.random.Generator) -> bool:
    """Tell whether most of the weight has another row one recorded value away in every column."""
    if len(points) < 2:
        return False
    probes = rng.choice(len(points), _PROBES, p=counts / counts.sum())
    columns = [np.unique(column.round(DIGITS), return_inverse=True) for column in points.T]
    if len(columns) == 1:  # any sorted column has near neighbours; a lattice has regular ones
        logs = np.log(np.diff(columns[0][0]))
        is_regular = np.abs(np.diff(logs, 2 if len(logs) > 3 else 1)) < _REGULAR
        return bool(2 * np.count_nonzero(is_regular) >= len(is_regular))
    if max(len(values) for values, _ in columns) > _MOST_DISTINCT * len(points):
        return False
    # In steps, which may change along a column, as those of the logs of counts do.
    steps = [np.cumsum(np.r_[0, np.diff(v) / usual_gaps(np.diff(v))])[at] for v, at in columns]
    places = np.column_stack(steps)
    distances = cdist(places[probes], places, "chebyshev")
    return bool(np.mean(np.partition(distances, 1, axis=1)[:, 1] < _NEXT_STEP) > 0.5)


def _blur(points: Array, heavy: Array, are_locations: bool) -> Array:
    """Give heavy rows a spread well short of the next distinct row, and no wider than rows lie."""
    blur = np.zeros(len(points))
    if heavy.any() and len(points) > 1:
        index = KDTree(points)
        own, usual = (
            index.query(some, k=2)[0][:, 1]
            for some in (points[heavy], points[:: len(points) // _SPACED_ROWS + 1])
        )
        own *= _COPY_SPREAD / np.sqrt(points.shape[1])
        widest = _LOCATION_SPREAD * own.min() if are_locations else np.median(usual)
        blur[heavy] = np.minimum(own, widest)
    return blur
