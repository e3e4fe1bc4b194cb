"""Coordinates for rows of which only the direction counts."""

import numpy as np

from dlsddr.core.jit import Array


def unit_rows(rows: Array) -> Array:
    """Scale ``rows`` (n, D) to length 1. A row of zeros becomes NaN."""
    rows = rows.astype(np.promote_types(rows.dtype, np.float32), copy=False)
    with np.errstate(invalid="ignore", divide="ignore"):
        units = rows / np.abs(rows).max(axis=1, keepdims=True)  # or squares could overflow
        units /= np.sqrt(np.einsum("na,na->n", units, units))[:, None]
    return units


def chart_columns(size: int) -> int:
    """Return the columns of the `chart` of rows with ``size`` columns."""
    return size - (size in (2, 3))


def chart(rows: Array) -> Array:
    """Return an angle for two columns, longitude and latitude for three, and else unit rows.

    Angles are in degrees. They leave out the length, in which the rows would have no thickness.
    """
    if chart_columns(size := rows.shape[1]) == size:
        return unit_rows(rows)
    units = unit_rows(rows.astype(np.float64))
    east, north = np.arctan2(units[:, 1], units[:, 0]), np.arcsin(units[:, -1].clip(-1, 1))
    return np.degrees(np.c_[east, north][:, : size - 1])


def from_chart(places: Array, size: int) -> Array:
    """Return the unit rows (n, ``size``) at ``places`` of the `chart`."""
    if chart_columns(size) == size:
        return unit_rows(places)
    east, north = np.radians(places[:, 0]), np.radians(places[:, -1]) * (size == 3)
    units = np.c_[np.cos(east) * np.cos(north), np.sin(east) * np.cos(north), np.sin(north)]
    return units[:, :size]
