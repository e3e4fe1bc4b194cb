"""Write filaments as GeoJSON."""

import json
import math
import os
from typing import Any

import numpy as np
import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.storage.files import replacing
from dlsddr.io.storage.stores import Options
from dlsddr.io.stored.seams import cut_at_seams, map_axes, ranges_of, wrap
from dlsddr.io.table.geoparquet import DEFAULT_CRS

_CURVES = ("vertices", "vertex_filament", "length", "closed", "nodes", "node_degree")
_UNKNOWN_CRS = 'LOCAL_CS["Undefined Cartesian SRS",UNIT["unknown",1]]'


def write_geojson(
    dataset: xr.Dataset, path: str | os.PathLike[str], *, storage_options: Options = None
) -> None:
    """Write filaments as a GeoJSON feature collection, replacing any file at ``path``.

    Each filament is a LineString with the properties ``filament`` (its number), ``length``,
    ``size``, ``closed`` and ``significance``, and for each vertex ``width`` and after a bootstrap
    ``band``. Each junction is a Point with ``node`` and ``degree``. Coordinates are the features,
    named in the collection's ``columns``; those named latitude and longitude are swapped, as maps
    expect. A curve is cut into a MultiLineString at the antimeridian or the edge of a period.
    The member ``crs`` names the system that a job's GeoParquet or LAS input declared, or else says
    that it is unknown if the coordinates cannot be degrees.

    Parameters
    ----------
    dataset : xarray.Dataset
        From `dlsddr.ridge` or `LSDRF.filaments`, with two or three features.
    path : path or URL
    storage_options : dict, optional
        For the file system of a URL.

    Raises
    ------
    InputError
        If there are no curves, or more than three features.

    Examples
    --------
    >>> import json, pathlib, tempfile
    >>> import dlsddr
    >>> X = dlsddr.datasets.noisy_curve("circle", 2000, random_state=0)
    >>> filaments = dlsddr.LSDRF(random_state=0).fit(X).filaments(X)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ring.geojson")
    ...     dlsddr.write_geojson(filaments, path)
    ...     json.loads(path.read_text())["features"][0]["geometry"]["type"]
    'LineString'
    """
    _require_curves(dataset)
    crs = dataset.attrs.get("dlsddr", {}).get("crs")
    dataset = map_axes(dataset)
    collection = {
        "type": "FeatureCollection",
        "columns": [str(name) for name in dataset["feature"].values],
        **_crs_member(dataset, crs),
        "features": [*_filaments(dataset), *_junctions(dataset)],
    }
    text = json.dumps(collection, allow_nan=False, ensure_ascii=False) + "\n"
    with replacing(path, storage_options) as stream:
        stream.write(text.encode())


def _crs_member(dataset: xr.Dataset, crs: str | None) -> dict[str, Any]:
    """GeoJSON is in degrees unless it says otherwise, as that of 2008 could, and GDAL still can."""
    if crs is None:
        farthest = np.abs(dataset["vertices"].values[:, :2]).max(axis=0)
        could_be_degrees = (
            dataset.attrs.get("geometry") == "sphere" or (farthest <= [360, 90]).all()
        )
        crs = DEFAULT_CRS if could_be_degrees else _UNKNOWN_CRS
    return {} if crs == DEFAULT_CRS else {"crs": {"type": "name", "properties": {"name": crs}}}


def _require_curves(dataset: xr.Dataset) -> None:
    if not isinstance(dataset, xr.Dataset) or any(name not in dataset for name in _CURVES):
        raise InputError(
            "There are no curves to export: GeoJSON needs a finished ridge result with "
            "ridge_dim=1 (--dim 1), or the Dataset from LSDRF.filaments."
        )
    if (count := dataset.sizes["feature"]) > 3:
        raise InputError(
            f"GeoJSON holds at most 3 coordinates, and these curves have {count}: "
            "use fewer columns, or choose some with dataset.isel(feature=[0, 1])."
        )
    if count < 2:
        raise InputError("A GeoJSON position needs at least 2 coordinates: keep two features.")
    if not dataset.sizes["filament"]:
        raise InputError("There are no curves to export, as no filament was found in these points.")
    if not all(np.isfinite(dataset[name].values).all() for name in ("vertices", "nodes")):
        raise InputError("The curves have missing coordinates: export them as they were found.")


def _filaments(dataset: xr.Dataset) -> list[dict[str, Any]]:
    vertices, owners = dataset["vertices"].values, dataset["vertex_filament"].values
    along = {name: dataset[name].values for name in ("band", "width") if name in dataset}
    names = {
        "length": "length",
        "size": "filament_size",
        "closed": "closed",
        "significance": "significance",
        "group": "filament_group",
    }
    columns = {key: dataset[name].values.tolist() for key, name in names.items() if name in dataset}
    if owners.max() + 1 != dataset.sizes["filament"]:
        raise InputError("Some filaments were taken out of this Dataset: export the whole of it.")
    features = []
    periods, starts = ranges_of(dataset)
    edges = np.searchsorted(owners, np.arange(dataset.sizes["filament"] + 1))
    for number, own in enumerate(map(slice, edges, edges[1:])):
        properties = {"filament": number} | {k: _finite(v[number]) for k, v in columns.items()}
        properties |= {key: list(map(_finite, each[own].tolist())) for key, each in along.items()}
        parts = [part.tolist() for part in cut_at_seams(vertices[own], periods, starts)]
        shape = ("MultiLineString", parts) if len(parts) > 1 else ("LineString", parts[0])
        features.append(_feature(shape[0], shape[1], properties))
    return features


def _junctions(dataset: xr.Dataset) -> list[dict[str, Any]]:
    nodes, degrees = dataset["nodes"].values, dataset["node_degree"].values.tolist()
    nodes = wrap(nodes, *ranges_of(dataset))
    return [
        _feature("Point", nodes[node].tolist(), {"node": node, "degree": degree})
        for node, degree in enumerate(degrees)
        if degree > 2
    ]


def _feature(kind: str, coordinates: list[Any], properties: dict[str, Any]) -> dict[str, Any]:
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
