"""From the parameters ``geometry``, ``period`` and ``metric`` to the layout of the rows."""

from typing import Any

import dask.array as da
import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.sample.cosine import chart
from dlsddr.core.sample.geometry import Geometry, fit_periods, fit_sphere
from dlsddr.core.sample.sampling import Sample
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError, warn
from dlsddr.io.table.columns import longitude_and_latitude

# Degrees. Over so many, flat lengths and areas are wrong by tens of percent.
_WIDE = 30.0
# The share of the rows at each end that does not count for that, as outliers would.
_TRIMMED = 0.01


def check_geometry(geometry: str | None, period: Any, n_features: int) -> Array:
    """Return the period of each column, 0 for none."""
    if geometry == "sphere" and n_features < 2:
        raise InputError(
            f"The sphere takes 2 features, longitude and latitude in degrees, not {n_features}: "
            "choose those columns."
        )
    if np.ndim(period) and len(period) != n_features:
        raise InputError(
            f"period has {len(period)} entries, but X has {n_features} feature(s): give one number "
            "for all, or one for each, with None for a column that does not wrap."
        )
    lengths = np.broadcast_to(np.array(period, object), n_features)
    periods = np.array([length or 0 for length in lengths], float)
    if geometry == "sphere" and periods[:2].any():
        raise InputError(
            "Longitude wraps by itself on the sphere: leave out period, or give it None for the "
            "first two features."
        )
    return periods


def charted(rows: LazyRows) -> LazyRows:
    """Return the `chart` of the rows' directions. A row of zeros is missing from it."""
    empty, points = chart(np.empty((0, rows.points.shape[1]), rows.points.dtype)), rows.points
    chunks = points.chunks[0], empty.shape[1:]
    points = da.map_blocks(chart, points, chunks=chunks, meta=empty, token="dlsddr-chart")
    return LazyRows(points, rows.weights)


def chart_layout(n_features: int) -> tuple[str | None, float | None, None]:
    """Return the ``geometry``, the ``period`` and the column names of a `chart`."""
    return "sphere" if n_features == 3 else None, 360.0 if n_features == 2 else None, None


def fit_geometry(
    geometry: str | None, period: Any, names: list[str] | None, sample: Sample
) -> Geometry | None:
    periods, names = check_geometry(geometry, period, sample.points.shape[1]), names or []
    pair = longitude_and_latitude(names)
    if geometry == "sphere":
        if pair == (1, 0) or (pair and pair != (0, 1) and not longitude_and_latitude(names[:2])):
            order = [*pair, *(k for k in range(len(names)) if k not in pair)]
            wanted = [names[k] for k in order]
            raise InputError(f"The sphere takes longitude first: give the columns {wanted}.")
        if (farthest := np.abs(sample.bounds[:, 1]).max()) > 90 + 1e-6:
            raise InputError(
                f"A latitude lies within 90 degrees, and the second feature reaches {farthest:g}: "
                "give longitude and then latitude, and name any code for missing values."
            )
        return fit_sphere(sample.points, sample.counts, periods)
    if periods.any():
        return fit_periods(sample.points, periods)
    if pair:
        low, high = np.quantile(sample.points[:, pair], [_TRIMMED, 1 - _TRIMMED], axis=0)
        if (high - low).max() > _WIDE and (np.abs([low, high]) <= [360, 90]).all():
            warn(
                f"{names[pair[0]]!r} and {names[pair[1]]!r} look like longitude and latitude over "
                "a wide region, but are taken as flat: put those two first, and give "
                'geometry="sphere" (--sphere).'
            )
    return None
