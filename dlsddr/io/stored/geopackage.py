"""Write clusters, curves or sheets as a GeoPackage, in the input's coordinate reference system."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dlsddr.errors import InputError, optional_import, warn
from dlsddr.io.storage.files import replacing
from dlsddr.io.storage.stores import Options
from dlsddr.io.stored.objects import kind_of_objects, object_columns
from dlsddr.io.stored.result import read_kept_rows, store_behind
from dlsddr.io.stored.seams import curve_parts, map_axes, ranges_of, whole_faces, wrap
from dlsddr.io.stored.tables import free_name
from dlsddr.io.table.columns import longitude_and_latitude
from dlsddr.io.table.geoparquet import DEFAULT_CRS

# An outline is the concave hull of at most so many of a cluster's rows. The second number is
# Shapely's ratio: 1 gives the convex hull, and less than this frays at the outliers.
_OUTLINED_ROWS, _CONCAVITY = 5000, 0.3


class MapLayer(NamedTuple):
    name: str
    kind: str  # of geometry
    shapes: np.ndarray  # one for each object, or None


def write_geopackage(
    result: xr.Dataset,
    file: str | os.PathLike[str],
    storage_options: Options,
    frame: pd.DataFrame | None = None,
) -> None:
    """The first column of a ``frame`` of attributes says which object each row is of."""
    shapely = optional_import("shapely", "A GeoPackage", "gis")
    write = optional_import("pyogrio.raw", "A GeoPackage", "gis").write
    tables = result.drop_dims("point").compute(scheduler="synchronous")
    noun, count = kind_of_objects(tables).noun, tables.sizes["feature"]
    if count < 2 or (count > 3 and noun != "cluster"):
        raise InputError(f"A map has 2 or 3 coordinates, not {count}: export a table instead.")
    frame = pd.DataFrame(object_columns(tables)) if frame is None else frame
    names: list[str] = []
    for name in frame.columns:  # SQLite takes no notice of case
        while name.lower() in map(str.lower, names):
            name = f"dlsddr_{name}"
        names.append(name)
    taken = [name.lower() for name in names]
    options = {"FID": free_name("fid", taken), "GEOMETRY_NAME": free_name("geom", taken)}
    fields, crs = [_field(column) for _, column in frame.items()], _crs_of(tables)
    # GDAL writes only to a local path.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        for name, kind, shapes in _layers(shapely, result, tables):
            geometry = shapely.to_wkb(shapes[frame.iloc[:, 0].to_numpy()])
            layer = {"layer": name, "geometry_type": kind, "layer_options": options}
            write(f"{folder}/map.gpkg", geometry, fields, names, driver="GPKG", crs=crs, **layer)
        with open(f"{folder}/map.gpkg", "rb") as made, replacing(file, storage_options) as stream:
            shutil.copyfileobj(made, stream)


def _field(column: pd.Series) -> np.ndarray:
    """A GeoPackage has no durations and no zones, so those go as ISO 8601."""
    if column.dtype.kind == "m" or getattr(column.dtype, "tz", None):
        return np.array([None if pd.isna(each) else each.isoformat() for each in column], object)
    return column.to_numpy("M8[ms]" if column.dtype.kind == "M" else None)


def _crs_of(tables: xr.Dataset) -> str | None:
    """Without one that the input declared, only longitude and latitude are known to be degrees."""
    if crs := tables.attrs["dlsddr"].get("crs"):
        pyproj = optional_import("pyproj", "A GeoPackage", "gis")
        try:
            return "EPSG:4326" if crs == DEFAULT_CRS else pyproj.CRS(crs).to_wkt()
        except pyproj.exceptions.CRSError:
            warn("The input's coordinate reference system is not known here, so the map has none.")
            return None
    places = map_axes(tables)["mode" if "mode" in tables else "vertices"].values[:, :2]
    are_named = longitude_and_latitude(tables["feature"].values) in ((0, 1), (1, 0))
    are_degrees = are_named and (np.abs(places) <= [360, 90]).all()
    return "EPSG:4326" if are_degrees or tables.attrs.get("geometry") == "sphere" else None


def _layers(shapely: Any, result: xr.Dataset, given: xr.Dataset) -> Iterator[MapLayer]:
    tables = map_axes(given)
    count, size = tables.sizes[kind_of_objects(tables).noun], tables.sizes["feature"]
    z, shapes = " Z" * (size == 3), np.full(count, None)
    if "mode" in tables:
        modes = wrap(tables["mode"].values, *ranges_of(tables))
        yield MapLayer("modes", f"Point{z}", shapely.points(modes[:, : 2 + (size == 3)]))
        if (kept := read_kept_rows(store_behind(result))) is None:
            warn("A result of this age keeps no rows, so it has no outlines: run its job again.")
            return
        first, own = 2 * ("view" in result), given["feature"].values.tolist()
        axes = [first + own.index(name) for name in tables["feature"].values[:2]]
        rows = kept["place"].values[:, axes], kept["member"].values
        ranges = [part[:2] for part in ranges_of(tables)]
        yield MapLayer("outlines", "MultiPolygon", _outlines(shapely, *rows, modes[:, :2], *ranges))
    elif "faces" in tables:
        if count:
            vertices, faces = whole_faces(tables.assign(vertices=_wrapped(tables)))
            triangles = shapely.polygons(vertices[faces])
            shapely.multipolygons(triangles, indices=tables["face_sheet"].values, out=shapes)
        yield MapLayer("sheets", f"MultiPolygon{z}", shapes)
    else:
        if count:
            parts = zip(*curve_parts(tables), strict=True)
            owners, lines = zip(*((k, line) for k, line in parts if len(line) > 1), strict=True)
            numbers = np.arange(len(lines)).repeat(list(map(len, lines)))
            strings = shapely.linestrings(np.vstack(lines), indices=numbers)
            shapely.multilinestrings(strings, indices=owners, out=shapes)
        yield MapLayer("filaments", f"MultiLineString{z}", shapes)


def _wrapped(tables: xr.Dataset) -> xr.DataArray:
    return tables["vertices"].copy(data=wrap(tables["vertices"].values, *ranges_of(tables)))


def _outlines(
    shapely: Any,
    places: np.ndarray,
    labels: np.ndarray,
    modes: np.ndarray,
    periods: np.ndarray,
    starts: np.ndarray,
) -> np.ndarray:
    """The rows are in random order. One that crosses the edge of a period is cut there."""
    order = np.argsort(labels, kind="stable")
    ranks = np.arange(len(order)) - labels[order].searchsorted(labels[order])
    rows, shapes = order[(ranks < _OUTLINED_ROWS) & (labels[order] >= 0)], np.full(len(modes), None)
    if not len(rows):
        return shapes
    own = modes[labels[rows]]
    unrolled = own + wrap(places[rows] - own, periods, -periods / 2)
    clouds = shapely.multipoints(unrolled, indices=labels[rows], out=shapes.copy())
    hulls = shapely.concave_hull(clouds, _CONCAVITY)
    owners = np.flatnonzero(shapely.area(hulls) > 0)
    hulls = hulls[owners]
    for axis in np.flatnonzero(periods).tolist() if len(owners) else ():
        box = shapely.total_bounds(hulls) + np.array([-1, -1, 1, 1])
        box[[axis, axis + 2]] = starts[axis], starts[axis] + periods[axis]
        shifts = np.outer([-1, 0, 1], periods * (np.arange(2) == axis))
        images = np.concatenate([shapely.transform(hulls, shift.__add__) for shift in shifts])
        inside = shapely.intersection(images, shapely.box(*box))
        hulls, which = shapely.get_parts(inside, return_index=True)
        is_area = shapely.area(hulls) > 0
        hulls, owners = hulls[is_area], np.tile(owners, 3)[which[is_area]]
    order = np.argsort(owners, kind="stable")
    return (
        shapely.multipolygons(hulls[order], indices=owners[order], out=shapes)
        if len(order)
        else shapes
    )
