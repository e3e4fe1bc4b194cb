"""Cut curves and sheets where they leave one side of a period and come back on the other."""

import numpy as np
import xarray as xr

from dlsddr.io.table.columns import longitude_and_latitude


def ranges_of(tables: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return each feature's period, 0 for none, and where it starts."""
    none = np.zeros(tables.sizes["feature"])
    periods, starts = (np.array(tables.attrs.get(key, none)) for key in ("period", "period_start"))
    return (periods, starts) if len(periods) == len(none) else (none, none)


def map_axes(tables: xr.Dataset) -> xr.Dataset:
    """Put longitude before latitude, and on the sphere let it run from -180, as maps do."""
    (periods, starts), order = ranges_of(tables), list(range(tables.sizes["feature"]))
    if longitude_and_latitude(tables["feature"].values) == (1, 0):
        order[:2] = 1, 0
    if tables.attrs.get("geometry") == "sphere":
        starts = np.r_[-180.0, starts[1:]]
    return tables.isel(feature=order).assign_attrs(
        period=periods[order], period_start=starts[order]
    )


def wrap(points: np.ndarray, periods: np.ndarray, starts: np.ndarray) -> np.ndarray:
    return points - periods * np.floor((points - starts) / np.where(periods > 0, periods, 1))


def cut_at_seams(curve: np.ndarray, periods: np.ndarray, starts: np.ndarray) -> list[np.ndarray]:
    """Return the parts of ``curve`` (n, D), each of which runs up to the edge."""
    parts = [wrap(curve, periods, starts)]
    for axis in np.flatnonzero(periods):
        period, whole, parts = periods[axis], parts, []
        for rest in whole:
            while len(jumps := np.flatnonzero(np.abs(np.diff(rest[:, axis])) > period / 2)):
                before, after = rest[jumps[0]], rest[jumps[0] + 1]
                way = wrap(after - before, periods, -periods / 2)
                edge = starts[axis] + period * (way[axis] >= 0)
                leaves = before + way * (edge - before[axis]) / (way[axis] or 1)
                returns = leaves.copy()
                leaves[axis], returns[axis] = edge, 2 * starts[axis] + period - edge
                parts.append(np.vstack([rest[: jumps[0] + 1], leaves]))
                rest = np.vstack([returns, rest[jumps[0] + 1 :]])
            parts.append(rest)
    return parts


def split_by_curve(tables: xr.Dataset, values: np.ndarray) -> list[np.ndarray]:
    """Return the ``values`` (V, ...) of each filament's vertices."""
    return np.split(values, np.flatnonzero(np.diff(tables["vertex_filament"].values)) + 1)


def curve_parts(
    tables: xr.Dataset, values: np.ndarray | None = None
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the filament of each part of all the curves, and those parts.

    Any ``values`` (V,) of the vertices become their last column.
    """
    vertices, ranges = tables["vertices"].values, ranges_of(tables)
    if values is not None:
        vertices, ranges = np.c_[vertices, values], (np.r_[ranges[0], 0], np.r_[ranges[1], 0])
    cut = [cut_at_seams(curve, *ranges) for curve in split_by_curve(tables, vertices)]
    if tables.attrs.get("geometry") == "sphere":
        cut = [[piece for part in parts for piece in _cut_at_poles(part)] for parts in cut]
    return np.repeat(np.arange(len(cut)), list(map(len, cut))), [p for parts in cut for p in parts]


def _cut_at_poles(curve: np.ndarray) -> list[np.ndarray]:
    """A step over a pole would run along the map."""
    return np.split(curve, np.flatnonzero(abs(np.diff(curve[:, 0])) > 90) + 1)


def whole_faces(tables: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertices and the faces; one that spans a seam gets new corners on one side."""
    vertices, faces = tables["vertices"].values, tables["faces"].values.copy()
    periods = ranges_of(tables)[0]
    turns = np.rint((vertices[faces] - vertices[faces[:, :1]]) / np.where(periods, periods, np.inf))
    is_moved = turns.any(axis=2)
    copies = vertices[faces[is_moved]] - periods * turns[is_moved]
    faces[is_moved] = len(vertices) + np.arange(len(copies))
    return np.vstack([vertices, copies]), faces
