"""The rows, the clusters and the filaments of a result, as plain tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.table.lazy import to_batch
from dlsddr.io.table.times import DURATION, TIMES, from_seconds

# A new column goes last, as scripts may read the others by their position.
_ROW_COLUMNS = (
    "label",
    "membership",
    "ridge",
    "filament_id",
    "sheet_id",
    "distance",
    "status",
    "outlier_score",
    "nearest_id",
    "nearest_distance",
    "position",
    "stable_id",
)


_LATER_COLUMNS = "significance", "group", "stable_id", "change"


def row_batches(result: xr.Dataset) -> Iterator[pa.RecordBatch]:
    """Yield the per-row answers, chunk by chunk."""
    rows, step = (
        result[[name for name in _ROW_COLUMNS if name in result]],
        result.attrs["dlsddr"]["block_rows"],
    )
    for start in range(0, rows.sizes["point"], step):
        chunk = rows.isel(point=slice(start, start + step)).compute(scheduler="synchronous")
        yield _batch(chunk, {name: name for name in map(str, chunk.data_vars)})


def cluster_table(result: xr.Dataset) -> pa.RecordBatch:
    if "mode" not in result:
        raise InputError("This is the result of a ridge job, with no clusters: ask for filaments.")
    tables = result.drop_dims("point").compute(scheduler="synchronous")
    tables["label"] = "cluster", np.arange(tables.sizes["cluster"], dtype=np.int32)
    names = {"label": "label", "cluster_size": "size", "mode": "", "mode_depth": "depth"}
    names |= {"mode_error": "error", "mode_frequency": "frequency"}
    return _batch(tables, names | {f"cluster_{name}": name for name in _LATER_COLUMNS})


def filament_table(result: xr.Dataset) -> pa.RecordBatch:
    """Return one row for each vertex, with its curve's own values beside it."""
    if "vertex_filament" not in result:
        raise InputError("This result has no curves: they come from a ridge job with --dim 1.")
    tables = result.drop_dims("point").compute(scheduler="synchronous")
    tables = tables.isel(filament=tables["vertex_filament"].variable)
    names = {"vertex_filament": "filament_id", "vertices": "", "band": "band", "length": "length"}
    names |= {"filament_size": "size", "significance": "significance", "closed": "closed"}
    return _batch(tables, names | {"width": "width", "filament_group": "group"})


def _batch(tables: xr.Dataset, names: dict[str, str]) -> pa.RecordBatch:
    """A variable with features gives a column for each; with no name, under the feature's own."""
    columns: dict[str, Any] = {}
    features = [str(name) for name in tables["feature"].values] if "feature" in tables else []
    for stored, name in names.items():
        if stored in tables and tables[stored].ndim == 1:
            columns[free_name(name, features if "" in names.values() else [])] = tables[
                stored
            ].values
        elif stored in tables:
            own = (f"{name}_{feature}" if name else feature for feature in features)
            kinds = [tables.attrs.get(TIMES, {}).get(feature) for feature in features]
            kinds = [kind and DURATION for kind in kinds] if name == "error" else kinds
            each = map(from_seconds, tables[stored].values.T, kinds)
            columns |= zip(
                own,
                (pa.array(v) if k else v for v, k in zip(each, kinds, strict=True)),
                strict=True,
            )
    return to_batch(columns)


def free_name(name: str, taken: list[str]) -> str:
    """The user's columns keep their names, and ours give way."""
    while name in taken:
        name = f"dlsddr_{name}"
    return name
