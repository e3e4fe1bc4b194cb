"""The coordinates in which a model works."""

from typing import Literal, NamedTuple

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.sample.cosine import chart, from_chart
from dlsddr.core.sample.geometry import Geometry, Space, flat_space
from dlsddr.core.sample.sampling import ROWS_ABREAST, finite_rows

Scaling = Literal["columns", "common"]
# The values of a batch that stays in the cache.
_CACHED_VALUES = 2**17
# Set by trial on the outliers, fill values and far-apart fields of the tests.
# The share at each end of a column that has no say in its spread. More ignores small clusters.
_TRIMMED = 0.01
# At most this share of the steps between values are gaps, each over this share of all the rest.
# With narrower gaps, the valleys between near clusters would change a column's scale.
_MOST_GAPS, _WIDE_GAP = 0.15, 0.5
# Of the distance between parts. A spread within them that is less is an error of rounding.
_FINEST_PART = 1e-8


class Scaler(NamedTuple):
    """A shift and a scale for each column. Columns that others determine may be left out."""

    origin: Array  # (D,)
    scales: Array  # (D,)
    kept: Array  # (R,) the columns that the model sees
    expansion: Array  # (R + 1, D) all scaled columns from the kept ones and a constant
    geometry: Geometry | None = None  # it lays the rows out flat first
    directions: Array | None = None  # (D, R) seen in place of the columns, which `kept` then counts
    cosine: float | None = None  # the input's columns, if it sees the `chart` of their direction

    def can_enter(self, points: Array) -> Array:
        """Mark the rows (n, D) that are finite, and have a direction if that is what counts."""
        return finite_rows(points) & points.any(axis=1) if self.cosine else finite_rows(points)

    def enter(self, points: Array) -> Array:
        """Turn points (n, D) in the input's units into working points (n, R)."""
        points = chart(points) if self.cosine else points
        if self.directions is not None:
            return self._project(points, self.directions)
        points = self.geometry.flatten(points) if self.geometry else points
        if len(self.kept) < len(self.origin):
            points = points[:, self.kept]
        return _standardized(points, self.origin[self.kept], self.scales[self.kept])

    def left_out(self, points: Array, working: Array) -> Array:
        """Return the squared working length (n,) of what the model does not see of ``points``."""
        if len(self.kept) == len(self.origin):
            return np.zeros(len(points))
        points = chart(points) if self.cosine else points
        if self.directions is None:
            seen = working @ self.expansion[:-1] + self.expansion[-1]
            return np.square(((points - self.origin) / self.scales - seen).clip(-1e99, 1e99)).sum(1)
        kind, step = self.directions.dtype, _CACHED_VALUES // len(self.origin)
        exact, squares = np.promote_types(points.dtype, kind), np.empty(len(points))
        with np.errstate(over="ignore", invalid="ignore"):
            factors = (np.linalg.norm(self.directions[:, 0]) / self.scales).astype(exact)
            for start in range(0, len(points), step):
                offsets = np.subtract(points[start : start + step], self.origin, dtype=exact)
                offsets *= factors
                squares[start : start + step] = np.einsum("na,na->n", offsets, offsets)
            return squares - np.einsum("na,na->n", working, working)

    def _project(self, points: Array, directions: Array) -> Array:
        """Work in the precision of the ``directions``, once the origin is taken off."""
        kind, step = directions.dtype, _CACHED_VALUES // len(directions)
        exact = np.promote_types(points.dtype, kind)
        working, origin = np.empty((len(points), len(self.kept)), kind), self.origin.astype(exact)
        with np.errstate(over="ignore", invalid="ignore"):  # such rows are out of reach
            factors = (1 / self.scales).astype(exact)
            for start in range(0, len(points), step):
                offsets = np.subtract(points[start : start + step], origin, dtype=exact)
                offsets *= factors
                np.matmul(offsets.astype(kind, copy=False), directions, out=working[start:][:step])
        return working

    def leave(self, working: Array) -> Array:
        """Turn working points (n, R) into points (n, D) in the input's units."""
        if len(self.kept) < len(self.origin):
            working = working @ self.expansion[:-1] + self.expansion[-1]
        flat = working * self.scales + self.origin
        points = self.geometry.restore(flat) if self.geometry else flat
        return from_chart(points, int(self.cosine)) if self.cosine else points

    def stretched(self, factors: Array) -> "Scaler":
        """Multiply the working coordinates by ``factors`` (R,). It has no directions."""
        whole = np.ones(len(self.scales))
        whole[self.kept] = factors
        expansion = self.expansion * whole / np.r_[factors, 1][:, None]
        return self._replace(scales=self.scales / whole, expansion=expansion)

    def rounded(self, lengths: Array) -> "Scaler":
        """Make the scales ``lengths`` (D,) times one power of two, and the origin their multiple.

        A grid in the working coordinates then stays where it is when a few rows come or go.
        """
        scales = lengths * np.exp2(np.rint(np.log2(self.scales / lengths).max()))
        return self._replace(origin=np.rint(self.origin / scales) * scales, scales=scales)

    @property
    def is_sphere(self) -> bool:
        return self.geometry is not None and self.geometry.turn is not None

    @property
    def units(self) -> Array:
        """The length (D,) of a working unit. On the sphere all lengths are in degrees of arc."""
        return np.full(len(self.scales), self.scales[0]) if self.is_sphere else self.scales

    @property
    def space(self) -> Space:
        if not self.geometry:
            return flat_space(len(self.kept))
        periods, _, seams, crossed, _ = self.geometry
        curvature = float(np.radians(self.scales[0]) ** 2 / 4 * self.is_sphere)
        return Space(
            (seams - self.origin) / self.scales, periods * crossed / self.scales, curvature
        )

    def ways(self, starts: Array, ends: Array) -> Array:
        """Return the ways from working ``starts`` (n, R) to nearby ``ends`` (..., n, R).

        They are in the input's units: on the sphere, degrees of arc to the east and to the north.
        """
        if not self.geometry or self.cosine:
            flat = self.leave(ends.reshape(-1, ends.shape[-1]))
            return flat.reshape(*ends.shape[:-1], -1) - self.leave(starts)
        ways = self.space.between(starts, ends) * self.scales
        if not self.is_sphere:
            return ways
        compass = self.geometry.compass(self.leave(starts))
        return np.linalg.solve(compass.mT, ways[..., None])[..., 0]

    def slopes(self, points: Array, gradients: Array) -> Array:
        """Turn working ``gradients`` (n, R) at ``points`` (n, D) into the units of `ways`."""
        if self.directions is not None:
            return gradients @ self.directions.T / self.scales
        slopes = np.zeros(points.shape)
        slopes[:, self.kept] = gradients / self.scales[self.kept]
        if self.geometry and self.is_sphere:
            return np.einsum("nab,nb->na", self.geometry.compass(points), slopes)
        return slopes


def weighted_quantiles(values: Array, weights: Array, levels: list[float]) -> Array:
    """Return quantiles of ``values`` (n,) with ``weights`` as counts."""
    if weights.min() == weights.max():  # selection is many times faster
        ranks = np.minimum(np.multiply(levels, len(values)), len(values) - 1).astype(int)
        return np.array([np.partition(values, rank)[rank] for rank in ranks])
    order = np.argsort(values)
    passed = np.cumsum(weights[order])
    places = np.searchsorted(passed, np.multiply(levels, passed[-1]), side="right")
    return values[order[np.minimum(places, len(values) - 1)]]


def fit_scaler(
    points: Array, weights: Array, scaling: Scaling, *, robust: bool, drop_redundant: bool = False
) -> Scaler:
    """Centre the rows, and scale each column by its own spread or all by a common one.

    If ``robust``, the outer 1% at each end of a column has no say in its spread, and nor has the
    width of a wide gap.
    """
    n_features = points.shape[1]
    origin, scales = np.empty(n_features), np.empty(n_features)
    for j, column in enumerate(np.ascontiguousarray(points.T)):
        low, middle, high = weighted_quantiles(column, weights, [_TRIMMED, 0.5, 1 - _TRIMMED])
        if robust and low < high:
            middle, centered = _without_gaps(np.clip(column, low, high), middle)
        else:
            centered = column - middle
        mean = np.average(centered, weights=weights)
        origin[j] = middle if robust else middle + mean
        # Dividing first keeps the squares of very large or very small units in range.
        size = np.abs(centered).max() or 1.0
        scales[j] = size * np.sqrt(np.average(((centered - mean) / size) ** 2, weights=weights))
    varying = scales > 4 * np.spacing(np.abs(origin))
    if scaling == "common" and varying.any():
        scales[:] = scales.max() * np.sqrt(np.mean((scales[varying] / scales.max()) ** 2))
    else:
        scales[~varying] = 1.0
    scaler = Scaler(origin, scales, np.arange(n_features), np.eye(n_features + 1, n_features))
    return (
        _without_redundant(scaler, points, varying) if drop_redundant and varying.any() else scaler
    )


def _without_gaps(column: Array, median: float) -> tuple[float, Array]:
    """Return a middle of the ``column``, and its offsets with parts that lie far apart drawn in.

    The wider the gap between those, the nearer the offsets come to those within each part.
    """
    values = np.unique(column)
    ordered = np.sort(gaps := np.diff(values))
    first = int(np.ceil(len(gaps) * (1 - _MOST_GAPS)))
    spans = _WIDE_GAP * np.cumsum(ordered)[first - 1 : -1]
    if not len(wide := np.flatnonzero(ordered[first:] > spans)):
        return median, column - median
    span = spans[wide[0]]
    cuts = np.flatnonzero(gaps > span) + 1
    starts, stops = np.r_[0, cuts], np.r_[cuts, len(values)]
    middles = values[(starts + stops) // 2]
    # A single far value may be a fill value, and lie out of reach. Other parts must stay in it.
    if span < _FINEST_PART * np.ptp(middles[stops - starts > 1]):
        return median, column - median
    places = np.r_[0, np.cumsum(np.diff(middles) * (span / gaps[cuts - 1]) ** 2)]
    parts = values[cuts].searchsorted(column, "right")
    # The median row may be a fill value, beside which the others would lose their digits.
    return values[len(gaps) // 2], column - middles[parts] + places[parts]


def fit_curved_scaler(
    flat: Array, weights: Array, scaling: Scaling, geometry: Geometry, *, robust: bool
) -> Scaler:
    """Do as `fit_scaler` for rows that ``geometry`` has laid out ``flat``."""
    scaler = fit_scaler(flat, weights, scaling, robust=robust)._replace(geometry=geometry)
    if geometry.turn is not None:
        scaler.origin[:2] = 0
        scaler.scales[:2] = fit_scaler(flat[:, :2], weights, "common", robust=robust).scales
    return scaler


def _without_redundant(scaler: Scaler, points: Array, varying: Array) -> Scaler:
    """Leave out constant columns, and those that are a linear function of earlier ones."""
    rows = np.hstack([scaler.enter(points), np.ones((len(points), 1))])
    # Equal norms stop one extreme row from making the columns look alike.
    rows /= np.sqrt(np.einsum("na,na->n", rows, rows))[:, None]
    gram = rows.T @ rows
    # With few rows, columns depend on each other by chance.
    decidable = len(points) > 2 * len(gram)
    kept = [len(gram) - 1]
    for j in np.flatnonzero(varying):
        explained = gram[j, kept] @ np.linalg.lstsq(gram[np.ix_(kept, kept)], gram[kept, j])[0]
        if not decidable or gram[j, j] - explained > 1e-10 * gram[j, j]:
            kept.insert(-1, int(j))
    if len(kept) in (1, len(gram)):
        return scaler
    expansion = np.linalg.lstsq(gram[np.ix_(kept, kept)], gram[kept, :-1])[0]
    expansion[:, kept[:-1]] = np.eye(len(kept), len(kept) - 1)
    return scaler._replace(kept=np.array(kept[:-1]), expansion=expansion)


def _standardized(points: Array, origin: Array, scales: Array) -> Array:
    working, whole = np.empty(points.shape), len(points) // ROWS_ABREAST * ROWS_ABREAST
    for rows, count in (slice(whole), ROWS_ABREAST), (slice(whole, None), 1):
        given, out = (part[rows].reshape(-1, count * len(origin)) for part in (points, working))
        np.subtract(given, np.tile(origin, count), out=out, dtype=np.float64)
        out /= np.tile(scales, count)
    return working
