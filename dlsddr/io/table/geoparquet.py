"""GeoParquet's metadata: of several files that are read as one table, and of a GeoDataFrame."""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pyarrow as pa

from dlsddr.errors import InputError
from dlsddr.io.table.lazy import LazyTable

# A column without `crs` is in this one. GeoParquet puts longitude first, so EPSG:4326 is the same.
DEFAULT_CRS = "OGC:CRS84"


def require_one_crs(tables: Sequence[LazyTable], columns: Collection[str]) -> None:
    """Refuse files that declare different coordinate systems for one of the ``columns``."""
    for column in columns:
        described = [(t.name, g) for t in tables if (g := _geometries(t.schema).get(column))]
        files = {crs: name for name, geometry in described if (crs := _crs_of(geometry))}
        if len(files) > 1:
            one, two = list(files.values())[:2]
            raise InputError(
                f"{one} and {two} have {column!r} in different coordinate reference systems: "
                "reproject the files to one, as with GeoDataFrame.to_crs."
            )


def joined_metadata(schemas: Sequence[pa.Schema]) -> dict[bytes, bytes] | None:
    """Return the metadata of the first, less what it says of geometries that is not true of all."""
    each = [_geometries(schema) for schema in schemas]
    if len(schemas) == 1 or not each[0]:
        return schemas[0].metadata
    for column, own in each[0].items():
        others = [geometries.get(column, {"crs": None}) for geometries in each[1:]]
        own.pop("bbox", None)  # It is optional, and GDAL skips a file by it.
        if any(other.get("geometry_types") != own.get("geometry_types") for other in others):
            own["geometry_types"] = []  # unknown
        if any(_crs_of(other) != _crs_of(own) for other in others):
            own["crs"] = None  # unknown
    geo = json.loads(schemas[0].metadata[b"geo"]) | {"columns": each[0]}
    return schemas[0].metadata | {b"geo": json.dumps(geo).encode()}


def wkb_metadata(systems: Mapping[str, Any], primary: Any) -> dict[bytes, bytes] | None:
    """Declare columns of well-known binary, each in a ``pyproj.CRS`` or else in an unknown one."""
    if not systems:
        return None
    columns = {
        name: {"encoding": "WKB", "geometry_types": [], "crs": crs and crs.to_json_dict()}
        for name, crs in systems.items()
    }
    primary = primary if primary in columns else next(iter(columns))
    geo = {"version": "1.0.0", "primary_column": primary, "columns": columns}
    return {b"geo": json.dumps(geo).encode()}


def declared_crs(schema: pa.Schema, column: str) -> str | None:
    """Return that of a ``column``, as a code or as PROJJSON."""
    geometry = _geometries(schema).get(column)
    name = geometry and _crs_of(geometry)
    return name.strip('"') if name else None


def _geometries(schema: pa.Schema) -> dict[str, dict[str, Any]]:
    try:
        return {k: dict(v) for k, v in json.loads(schema.metadata[b"geo"])["columns"].items()}
    except (AttributeError, KeyError, TypeError, ValueError):
        return {}


def _crs_of(geometry: dict[str, Any]) -> str | None:
    """Name it by its code if it has one, as versions of PROJ spell one system differently."""
    if (crs := geometry.get("crs", DEFAULT_CRS)) is None:
        return None
    if isinstance(crs, dict) and isinstance(code := crs.get("id"), dict):
        crs = f"{code.get('authority')}:{code.get('code')}"
    return json.dumps(DEFAULT_CRS if crs == "EPSG:4326" else crs, sort_keys=True)
