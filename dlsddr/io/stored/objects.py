"""What a result's small tables say of each cluster, curve or sheet."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dlsddr.core.catalogue.metric import Metric
from dlsddr.core.catalogue.orientation import azimuth_and_plunge, strike_and_dip
from dlsddr.core.catalogue.pieces import Pieces, curve_pieces, mean_over, sheet_pieces
from dlsddr.errors import InputError
from dlsddr.io.stored.names import SIZE_NAMES
from dlsddr.io.stored.seams import ranges_of
from dlsddr.io.table.columns import is_depth
from dlsddr.io.table.times import TIMES, from_seconds


class ObjectKind(NamedTuple):
    member: str  # the per-row array that says where a row belongs
    size: str
    noun: str  # the dimension


def kind_of_objects(tables: xr.Dataset) -> ObjectKind:
    for member, (size, noun) in SIZE_NAMES.items():
        if noun in tables.sizes:
            return ObjectKind(member, size, noun)
    raise InputError(
        "This result has no clusters, curves or sheets: sheets need the default preset, "
        "and a ridge of over two dimensions has only its rows."
    )


def metric_of(tables: xr.Dataset, is_cosine: bool = False) -> Metric:
    is_sphere, arcs = tables.attrs.get("geometry") == "sphere", tables.attrs.get("arcs", 1.0)
    return Metric(ranges_of(tables)[0] * 1.0, is_sphere, is_cosine, np.array(arcs))


def pieces_of(tables: xr.Dataset) -> Pieces:
    given = metric_of(tables), tables["vertices"].values
    if "faces" in tables:
        return sheet_pieces(*given, tables["faces"].values, tables["face_sheet"].values)
    return curve_pieces(*given, tables["vertex_filament"].values)


def plain_text(values: np.ndarray) -> np.ndarray:
    """pandas and GDAL do not know NumPy's own strings."""
    return values.astype(object) if values.dtype.kind in "TU" else values


def object_columns(tables: xr.Dataset) -> dict[str, Any]:
    """Return the columns of `describe` that need no row. What an older result lacks is NaN."""
    member, size, noun = kind_of_objects(tables)
    count, features = tables.sizes[noun], list(map(str, tables["feature"].values))

    def stored(name: str, length: int = count) -> np.ndarray:
        return tables[name].values if name in tables else np.full(length, np.nan)

    columns = {member: np.arange(count, dtype=np.int32), "size": stored(size)}
    columns["significance"] = stored("cluster_" * (noun == "cluster") + "significance")
    extras = (name for name in ("group", "stable_id", "change") if f"{noun}_{name}" in tables)
    columns |= {name: plain_text(stored(f"{noun}_{name}")) for name in extras}
    if noun == "cluster":
        for name, values in zip(features, stored("mode").T, strict=True):
            columns[f"mode_{name}"] = from_seconds(values, tables.attrs.get(TIMES, {}).get(name))
        return columns | {name: stored(f"cluster_{name}") for name in ("radius", "typical_row")}
    names, angles_of = ("length", "width", "azimuth", "plunge"), azimuth_and_plunge
    if noun == "sheet":
        names, angles_of = ("area", "thickness", "strike", "dip"), strike_and_dip
    pieces = pieces_of(tables)
    widths = mean_over(pieces, stored(names[1], tables.sizes["vertex"]), count)
    angles = angles_of(pieces, count, -1 if is_depth(features[-1]) else 1)
    return columns | dict(zip(names, (stored(names[0]), widths, *angles), strict=True))
