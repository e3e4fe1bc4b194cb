"""Find the points in an xarray object, and read them in blocks that suit their storage."""

import math
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.table.blocks import block_rows, read_name
from dlsddr.io.table.columns import Columns, as_list, listing
from dlsddr.io.table.grid import Gridded, Selection, is_measurement, usual_feature_dim

UNDECODED: dict[str, Any] = {
    "chunks": None,
    "create_default_indexes": False,  # An index would load a coordinate as long as the data.
    "mask_and_scale": False,
    "decode_times": False,
    "decode_timedelta": False,
}


def pick_variable(
    dataset: xr.Dataset, variable: str | None, columns: Columns, feature_dim: Hashable | None
) -> Gridded:
    """Return the one variable that holds the points, or the Dataset if each is a feature."""
    if variable is not None:
        if variable not in dataset.variables:
            raise no_such_variable(variable, list(dataset.data_vars))
        return dataset[variable]
    if any(column in dataset.data_vars for column in as_list(columns) or ()):
        return dataset
    arrays = [array for array in dataset.data_vars.values() if is_measurement(array.variable)]
    tables = [
        array
        for array in arrays
        if array.ndim > 1 and (feature_dim or usual_feature_dim(array.dims)) in array.dims
    ]
    if len(tables) > 1:
        raise InputError(
            "Several variables could hold the points: "
            f"choose the `variable` from {listing(array.name for array in tables)}."
        )
    if tables:
        return tables[0]
    if len(arrays) == 1 and arrays[0].ndim > 1:
        is_map = str(arrays[0].dims[-1]).lower() in ("x", "y", "lon", "longitude", "lat")
        return dataset if is_map and feature_dim is None else arrays[0]
    return dataset


def no_such_variable(variable: str, known: Sequence[Hashable]) -> InputError:
    return InputError(
        f"There is no variable {variable!r}: choose the `variable` from {listing(known)}."
    )


def pick_table(name: str, names: Sequence[str | None], variable: str | None) -> int:
    """Return which of a file's tables ``variable`` names or numbers, or the only one."""
    known = [own or str(number) for number, own in enumerate(names)]
    if variable is None and len(known) != 1:
        cure = f"choose the `variable` from {listing(known)}" if known else "give one with rows"
        raise InputError(f"{name} holds {len(known)} tables: {cure}.")
    if variable is None or variable in known:
        return known.index(variable) if variable else 0
    if not (variable.isdecimal() and int(variable) < len(known)):
        raise no_such_variable(variable, known)
    return int(variable)


def in_blocks(selection: Selection) -> Selection:
    """Make every chosen variable lazy, in blocks of whole chunks of its source."""
    most = block_rows(len(selection.names))
    variables = []
    for variable in selection.variables:
        if variable.chunks is None:
            axes = [i for i, dim in enumerate(variable.dims) if dim != selection.grid.feature_dim]
            chunks = read_chunks(variable.shape, variable.encoding, axes, most)
            lazy = xr.Dataset({"read": variable.to_base_variable()}).chunk(
                dict(zip(variable.dims, chunks, strict=True)),
                name_prefix="dlsddr-",
                token=uuid.uuid4().hex,
            )
            variable = lazy.variables["read"]
        variables.append(variable)
    return replace(selection, variables=variables)


def read_chunks(
    shape: Sequence[int], encoding: Mapping[str, Any], axes: Sequence[int], most: int
) -> tuple[int, ...]:
    """Grow the source's own unit of storage along ``axes``, last first, to ``most`` points."""
    stored = [encoding.get(key) or () for key in ("shards", "chunks", "chunksizes")]
    # Rectilinear chunks have a tuple of lengths on an axis, and so no unit.
    regular = (unit for unit in stored if all(map(np.isscalar, unit)))
    units = [unit for unit in regular if len(unit) == len(shape)] or [(1,) * len(shape)]
    # A huge shard can be read in parts. A huge chunk cannot: it is read once, and split later.
    fitting = (u for u in units if math.prod(min(u[i], shape[i]) for i in axes) <= most)
    unit = next(fitting, units[-1])
    chunks = [max(1, min(unit[i], size) if i in axes else size) for i, size in enumerate(shape)]
    for axis in reversed(axes):
        times = max(1, most // math.prod(chunks[i] for i in axes))
        chunks[axis] = max(1, min(shape[axis], chunks[axis] * times))
    return tuple(chunks)


def lazy(array: Any, chunks: tuple[int, ...]) -> da.Array:
    """Wrap anything that can be sliced, under a name of its own."""
    meta = np.empty((0,) * array.ndim, array.dtype)
    return da.from_array(array, chunks, name=read_name(), meta=meta, fancy=False)


def labelled(values: Any) -> Gridded:
    """Wrap a NumPy or Dask array. The fields of a structured array are its columns."""
    dims = [f"dim_{i}" for i in range(values.ndim)]
    if values.dtype.names is None:
        return xr.DataArray(values, dims=dims).rename(None)
    fields = {}
    for name in values.dtype.names:
        shape = values.dtype[name].shape
        for i, place in enumerate(np.ndindex(shape)):
            fields[f"{name}.{i}" if shape else name] = dims, values[name][(..., *place)]
    return xr.Dataset(fields)
