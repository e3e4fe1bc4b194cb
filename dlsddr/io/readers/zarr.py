"""Open a Zarr store, group or array as an unread xarray object."""

import base64
import math
from collections.abc import Hashable, Mapping
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store

from dlsddr.errors import InputError
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.storage.listing import natural_order
from dlsddr.io.storage.stores import redact
from dlsddr.io.table.arrays import UNDECODED, lazy, no_such_variable, read_chunks
from dlsddr.io.table.blocks import block_rows
from dlsddr.io.table.columns import listing
from dlsddr.io.table.grid import Gridded, is_measurement, usual_feature_dim

_PACKING = ("scale_factor", "add_offset", "missing_value", "_Unsigned")


def accepts(source: Any) -> bool:
    return isinstance(source, Store | zarr.Array | zarr.Group)


def read(source: Any, request: Request) -> Opened:
    try:
        obj, variable, arrays = _open(source, request.variable, request.feature_dim)
    except InputError:
        raise
    except (ValueError, NotImplementedError) as error:
        raise InputError(
            f"Zarr {zarr.__version__} cannot read the input ({redact(error).rstrip('.')}): "
            "if that names no cure, upgrade Zarr, or save the array again with its defaults."
        ) from None
    return request.flatten(
        obj, variable, "cf", lambda: {k: _bare_array(a).variable for k, a in arrays.items()}
    )


def _open(
    node: Any, variable: str | None, feature_dim: Hashable | None
) -> tuple[Gridded, str | None, Mapping[str, zarr.Array]]:
    """Also return the variable that is still to be picked, and any bare arrays beside it."""
    if isinstance(node, Store):
        try:
            # Consolidated metadata goes stale in silence, but some servers cannot list without it.
            unlistable = redact(node).startswith(("http://", "https://"))
            node = zarr.open(node, mode="r", use_consolidated=None if unlistable else False)
        except FileNotFoundError:
            raise InputError(f"There is no Zarr array or group at {redact(node)}.") from None
    if isinstance(node, zarr.Array):
        if variable not in (None, node.basename):
            raise InputError("The source is a single Zarr array, so it has no `variable` to pick.")
        return _bare_array(node, feature_dim), None, {}
    if variable is not None and "/" in variable:
        parent, _, variable = variable.rpartition("/")
        if parent and not isinstance(node := node.get(parent), zarr.Group):
            raise InputError(f"There is no group {parent!r}: check the path in `variable`.")
    arrays = dict(sorted(node.arrays(), key=lambda item: natural_order(item[0])))
    if not arrays or (variable is not None and variable not in arrays):
        nested = [key for key, x in node.members(max_depth=None) if isinstance(x, zarr.Array)]
        if not nested:
            raise InputError("The Zarr group holds no arrays.")
        raise no_such_variable(variable or "at the top of the group", sorted(nested))
    if all(_dimension_names(array) is not None for array in arrays.values()):
        return _labelled_group(node, arrays, feature_dim), variable, {}
    if variable is not None or len(arrays) == 1:
        return _bare_array(arrays[variable or next(iter(arrays))], feature_dim), None, arrays
    if any(array.ndim > 1 for array in arrays.values()):
        raise InputError(
            f"The Zarr group holds several arrays: choose the `variable` from {listing(arrays)}."
        )
    # Arrays of different lengths get different dimensions, so that only the chosen must agree.
    return (
        xr.Dataset(
            {
                key: ([f"point_{n}" for n in a.shape], _bare_array(a).data)
                for key, a in arrays.items()
            }
        ),
        None,
        {},
    )


def _dimension_names(array: zarr.Array) -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if isinstance(names, list | tuple) and len(names) == array.ndim and all(names):
        return tuple(names)
    return None if array.ndim else ()


def _labelled_group(
    group: zarr.Group, arrays: Mapping[str, zarr.Array], feature_dim: Hashable | None
) -> xr.Dataset:
    options = {
        "group": group.path or None,
        "consolidated": group.metadata.consolidated_metadata is not None,
        "zarr_format": group.metadata.zarr_format,
        **UNDECODED,
    }
    dataset = xr.open_zarr(group.store, **options)
    if group.metadata.zarr_format == 2:
        # xarray takes format 2's fill value for missing, but 0 is merely Zarr's default.
        for key in dataset.data_vars:
            if arrays[str(key)].fill_value == 0 and is_measurement(dataset.variables[key]):
                dataset[key] = _bare_array(arrays[str(key)], feature_dim).variable
    # A store lists its arrays in no fixed order, and the features must keep theirs.
    names = sorted(map(str, dataset.data_vars), key=natural_order)
    return dataset.drop_vars(names).assign({name: dataset.variables[name] for name in names})


def _bare_array(array: zarr.Array, feature_dim: Hashable | None = None) -> xr.DataArray:
    if not array.ndim:
        return xr.DataArray(da.empty((), dtype=array.dtype))
    dims = _dimension_names(array) or tuple(f"dim_{i}" for i in range(array.ndim))
    if feature_dim not in dims:
        feature_dim = (usual_feature_dim(dims) or dims[-1]) if array.ndim > 1 else None
    axes = [i for i, dim in enumerate(dims) if dim != feature_dim]
    width = math.prod(size for i, size in enumerate(array.shape) if i not in axes)
    try:
        layout = {"shards": array.shards, "chunks": array.chunks}
    except NotImplementedError:  # Its chunks are rectilinear.
        layout = {}
    chunks = read_chunks(array.shape, layout, axes, block_rows(width))
    values = lazy(_Slices(array), chunks)
    attrs = {key: array.attrs[key] for key in _PACKING if key in array.attrs}
    fill = array.attrs.get("_FillValue")
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in array.attrs:
        # In packed values, a fill of 0 was chosen and is not merely Zarr's default.
        is_packed = "scale_factor" in attrs or "add_offset" in attrs
        fill = array.fill_value if is_packed else array.fill_value or None
    fill = fill if array.dtype.kind in "biuf" else None
    if isinstance(fill, str):  # xarray writes a float as its bytes, in base 64.
        fill = np.frombuffer(base64.b64decode(fill), "<f8")[0]
    if fill is not None:
        attrs["_FillValue"] = array.dtype.type(fill)
    return xr.DataArray(values, dims=dims, attrs=attrs).rename(array.basename or None)


class _Slices:
    """A Zarr array that Dask can only slice, and whose store no repr shows."""

    def __init__(self, array: zarr.Array) -> None:
        self._array = array
        self.shape, self.ndim, self.dtype = array.shape, array.ndim, array.dtype
        if self.dtype.kind == "T":  # Dask cannot size NumPy's strings of any length
            self.dtype = np.dtype(object)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self._array[key], self.dtype)
