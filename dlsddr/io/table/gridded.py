"""All that arrays hold for each row, as a table in their own types."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pyarrow as pa
import xarray as xr

from dlsddr.engine.run import active_client
from dlsddr.errors import warn
from dlsddr.io.table.arrays import in_blocks
from dlsddr.io.table.blocks import read_name
from dlsddr.io.table.columns import MAX_COLUMNS, feature_names, listing
from dlsddr.io.table.grid import Grid, Gridded, Selection, flatten_selection
from dlsddr.io.table.lazy import LazyTable, ranged_table, to_batch
from dlsddr.io.table.packing import Packing, unpack

#: Opens arrays with no dimensions' names. One that cannot be read is None.
Beside = Callable[[], Mapping[str, xr.Variable | None]]


def gridded_table(
    given: Gridded, picked: Gridded, grid: Grid, packing: Packing | None, beside: Beside
) -> LazyTable:
    """Take every variable and coordinate along the ``grid`` of the ``picked`` points."""
    own = object() if isinstance(picked, xr.Dataset) else picked.name
    variables = {**given.coords.variables}
    variables |= given.variables if isinstance(given, xr.Dataset) else {own: given.variable}
    lost, count = [], len(grid.dims)
    for name, values in beside().items():
        if values is None:
            lost.append(name)
        elif name != own and values.shape[:count] == grid.shape:
            dims = [*grid.dims, *range(values.ndim - count)]
            variables[name] = xr.Variable(dims, values.data, values.attrs)
    columns, names = [], []
    for name, variable in variables.items():
        others = [dim for dim in variable.dims if dim not in grid.dims]
        if len(others) == variable.ndim:
            continue
        width = variable.sizes[others[0]] if others else 1
        if len(others) > 1 or width > 10 * MAX_COLUMNS:
            lost.append(name)
            continue
        labels = [str(0 if name is None else name)]
        if others:
            marks = given[others[0]].values if others[0] in given.coords else range(width)
            labels = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in marks]
            labels = labels if name == own else [f"{name}.{label}" for label in labels]
        turned = replace(grid, feature_dim=others[0] if others else object())
        (variable,) = in_blocks(Selection([variable], labels, turned)).variables
        variable, fill = _decoded(variable, packing) if packing else (variable, None)
        values = flatten_selection(Selection([variable], labels, turned))[0].data
        columns.append((values, fill))
        names += labels
    if lost:
        warn(f"{listing(lost)} cannot be laid out as columns, so the joined table lacks that.")
    names = feature_names(range(len(names)), names)
    read = partial(_read, columns, names)
    table = ranged_table("the arrays", math.prod(grid.shape), read, names, 0)
    return table._replace(lazy=partial(_lazy, columns, names))


def _lazy(columns: list[tuple[Any, Any]], own: list[str], names: Sequence[str]) -> da.Array:
    each = [(values, k, fills) for values, fills in columns for k in range(values.shape[1])]
    chosen = [each[own.index(name)] for name in names]
    arrays = [values[:, k].rechunk(chosen[0][0].chunks[:1]) for values, k, _ in chosen]
    join = partial(_as_table, names, [fills for *_, fills in chosen])
    return da.map_blocks(join, *arrays, name=read_name(), meta=np.empty(0, object))


def _as_table(names: Sequence[str], fills: list[Any], *blocks: np.ndarray) -> pa.Table:
    return pa.table(to_batch(dict(zip(names, map(_masked, blocks, fills), strict=True))))


def _masked(values: np.ndarray, fills: Any) -> np.ndarray:
    return np.ma.array(values, mask=np.isin(values, fills)) if fills else values


def _decoded(stored: xr.Variable, packing: Packing) -> tuple[xr.Variable, Any]:
    """Return the values, and for whole numbers, which must not become floats, their fills."""
    attrs = stored.attrs
    if " since " in str(attrs.get("units")):
        with suppress(ValueError, OverflowError, ImportError):  # a calendar that NumPy lacks
            return xr.decode_cf(xr.Dataset({"_": stored}), decode_timedelta=False)[
                "_"
            ].variable, None  # type: ignore[arg-type]
    if stored.dtype.kind not in "iuf":
        return stored, None
    if stored.dtype.kind == "f" or {"scale_factor", "add_offset", "_Unsigned"} & set(attrs):
        return unpack(stored, packing, ()), None
    return stored, [
        x for key in ("_FillValue", "missing_value") for x in np.ravel(attrs.get(key, []))
    ]


def _read(
    columns: list[tuple[Any, Any]], own: list[str], start: int, stop: int, names: Sequence[str]
) -> pa.RecordBatch:
    scheduler = active_client() or "synchronous"  # whose workers may hold the rows
    parts = dask.compute(*(values[start:stop] for values, _ in columns), scheduler=scheduler)
    masked = map(_masked, parts, (fills for _, fills in columns))
    found = dict(zip(own, (column for part in masked for column in part.T), strict=True))
    return to_batch({name: found[name] for name in names})
