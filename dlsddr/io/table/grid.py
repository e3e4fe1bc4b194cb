"""Flatten gridded xarray objects into points, and put results back on their grid."""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from dlsddr.errors import InputError
from dlsddr.io.table.blocks import as_points, block_rows, even_out
from dlsddr.io.table.columns import (
    MAX_COLUMNS,
    Columns,
    as_list,
    feature_names,
    find,
    listing,
    settle,
)

Gridded = xr.DataArray | xr.Dataset
Chunks = tuple[tuple[int, ...], ...]

_FEATURE_DIMS = (
    *("feature", "band", "channel", "variable", "column", "component", "coordinate"),
    *("wavelength", "rgb", "xyz"),
)


@dataclass(frozen=True, eq=False)
class Grid:
    """Where each row of a flattened array came from."""

    dims: tuple[Hashable, ...]  # all but the features'; rows run over them in C order
    shape: tuple[int, ...]
    feature_dim: Hashable = "feature"  # the input's own name for it
    coords: xr.Dataset = field(default_factory=xr.Dataset, repr=False)  # as lazy as they came

    def restore(self, values: Any, trailing_dims: Sequence[str] = ()) -> xr.DataArray:
        """Put NumPy or Dask ``values`` of shape (n, ...) back on the grid, lazily if lazy.

        ``trailing_dims`` names the axes after the first. One named "feature" takes the input's
        own feature dimension and its coordinate.
        """
        values = _unlabelled(values)
        if values.shape[:1] != (math.prod(self.shape),) or values.ndim != 1 + len(trailing_dims):
            raise InputError(
                f"Values of shape {values.shape} do not fit a grid of shape {self.shape} "
                f"with trailing dimensions {tuple(trailing_dims)}."
            )
        trailing = [self.feature_dim if dim == "feature" else dim for dim in trailing_dims]
        dims = (*self.dims, *trailing)
        unused = [name for name, c in self.coords.variables.items() if set(c.dims) - set(dims)]
        coords = self.coords.drop_vars(unused, errors="ignore").coords
        return xr.DataArray(_unravel(values, self.shape), dims=dims, coords=coords).rename(None)

    def flatten_like(self, weights: Any) -> Any:
        """Flatten a DataArray or an array on this grid to shape (n,), in the rows' order."""
        if isinstance(weights, xr.DataArray):
            weights = self._aligned(weights)
        weights = _unlabelled(weights)
        if weights.shape == (math.prod(self.shape),):
            return weights
        if weights.shape != self.shape:
            raise InputError(f"The weights have shape {weights.shape}, not {self.shape}.")
        return _ravel(weights, len(self.shape))

    def _aligned(self, weights: xr.DataArray) -> Any:
        sizes = dict(zip(self.dims, self.shape, strict=True))
        if any(sizes.get(dim) != size for dim, size in weights.sizes.items()):
            if weights.shape == (math.prod(self.shape),) and weights.dims[0] not in sizes:
                return weights
            raise InputError(f"The weights have dimensions {dict(weights.sizes)}, not {sizes}.")
        for dim in weights.dims:
            labelled = dim in weights.coords and dim in self.coords
            if labelled and not weights[dim].variable.equals(self.coords[dim].variable):
                raise InputError(
                    f"The weights and the points differ in their {dim!r} coordinate: "
                    "align them first, for instance with `weights.reindex_like(points)`."
                )
        return weights.variable.set_dims(sizes).transpose(*self.dims).data


def flatten(
    obj: Gridded, *, feature_dim: Hashable | None = None, columns: Columns = None
) -> tuple[xr.DataArray, Grid]:
    """Turn an xarray object into points (point, feature) in C order, lazy if it is."""
    return flatten_selection(select(obj, feature_dim, columns))


@dataclass(frozen=True)
class Selection:
    """The chosen features, still unread: variables whose dimensions are the grid's."""

    variables: list[xr.Variable]
    names: list[str]
    grid: Grid


def usual_feature_dim(dims: Sequence[Hashable]) -> Hashable | None:
    """Return the dimension whose name marks it as holding features, if any does."""
    spelt = {str(dim).lower().removesuffix("s"): dim for dim in dims}
    return next((spelt[name] for name in _FEATURE_DIMS if name in spelt), None)


def select(obj: Gridded, feature_dim: Hashable | None, columns: Columns) -> Selection:
    """Pick the features of ``obj`` without reading them."""
    columns = as_list(columns)
    if isinstance(obj, xr.Dataset):
        if feature_dim is not None:
            raise InputError(
                "A Dataset's features are its variables: pick one `variable` to use `feature_dim`."
            )
        return _select_variables(obj, columns)
    if obj.dtype.kind not in "biuf" or obj.ndim == 0:
        raise InputError(
            f"Points must be an array of real numbers, not {obj.dtype} of shape {obj.shape}."
        )
    if feature_dim is None and obj.ndim == 1:
        return _select_variables(obj.to_dataset(name=_single_name(obj)), columns, keep_all=True)
    if feature_dim is None:
        feature_dim = usual_feature_dim(obj.dims) or obj.dims[-1]
    if feature_dim not in obj.dims or obj.ndim == 1:
        raise InputError(
            f"`feature_dim` is {feature_dim!r}, but it must be one of the dimensions "
            f"{listing(obj.dims)} and leave another for the points."
        )
    width = obj.sizes[feature_dim]
    if not 0 < width <= (MAX_COLUMNS if columns is None else 100 * MAX_COLUMNS):
        raise InputError(
            f"Dimension {feature_dim!r} would give {width:,} features, and the limit is 1 to "
            f"{MAX_COLUMNS:,}: choose the `feature_dim` from {listing(obj.dims)}, or `columns`."
        )
    labels = obj[feature_dim].values
    names = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in labels]
    chosen = list(range(len(names)))
    if columns is not None:
        chosen = find(columns, names)
        obj = obj.isel({feature_dim: chosen})
    dims = tuple(dim for dim in obj.dims if dim != feature_dim)
    grid = Grid(dims, tuple(obj.sizes[d] for d in dims), feature_dim, obj.coords.to_dataset())
    return Selection([obj.variable], feature_names(chosen, names), grid)


def _single_name(array: xr.DataArray) -> str:
    return "0" if array.name is None or array.name in array.coords else str(array.name)


def is_measurement(variable: xr.Variable) -> bool:
    """Whether a variable holds numbers that could be a feature, unlike a time or a scalar."""
    is_time = " since " in str(variable.attrs.get("units", ""))
    return variable.ndim > 0 and variable.dtype.kind in "iuf" and not is_time


def _select_variables(dataset: xr.Dataset, columns: Columns, keep_all: bool = False) -> Selection:
    keys = [*dataset.data_vars, *(() if columns is None else dataset.coords)]
    names = [str(key) for key in keys]
    known = [dataset.variables[key] for key in keys]
    if columns is not None:
        chosen = find(columns, names)
    else:
        chosen = [i for i, variable in enumerate(known) if keep_all or is_measurement(variable)]
        is_whole = chosen and known[0].dtype.kind in "iu"
        chosen = settle(
            chosen, names, (lambda: known[0][:1000].values.ravel().tolist()) if is_whole else None
        )
    widest = max((known[i] for i in chosen), key=lambda variable: variable.ndim)
    for i in chosen:
        if known[i].dtype.kind not in "biuf":
            raise InputError(
                f"Variable {names[i]!r} holds {known[i].dtype}, not numbers: "
                "leave it out of `columns`."
            )
        # A coordinate that was asked for by name is repeated along the other dimensions.
        repeats = keys[i] in dataset.coords and set(known[i].dims) < set(widest.dims)
        if not known[i].ndim or not (repeats or set(known[i].dims) == set(widest.dims)):
            raise InputError(
                f"The variables {listing(names[i] for i in chosen)} do not share their dimensions: "
                "pick one `variable`, or `columns` that do."
            )
    features = feature_names(chosen, names)
    feature_dim = "variable" if "feature" in widest.dims else "feature"
    coords = dataset.coords.to_dataset().drop_dims(feature_dim, errors="ignore")
    coords = coords.assign_coords({feature_dim: np.array(features, dtype=object)})
    grid = Grid(widest.dims, widest.shape, feature_dim, coords)
    return Selection([known[i] for i in chosen], features, grid)


def flatten_selection(selection: Selection) -> tuple[xr.DataArray, Grid]:
    """Lay the chosen features out as rows."""
    grid = selection.grid
    sizes = dict(zip(grid.dims, grid.shape, strict=True))
    parts = []
    for variable in selection.variables:
        width = variable.sizes.get(grid.feature_dim, 1)
        parts.append(variable.set_dims({**sizes, grid.feature_dim: width}).data)
    if any(isinstance(part, da.Array) for part in parts):
        values = da.concatenate(parts, axis=-1)
    else:
        values = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
    values = _ravel(values, len(grid.dims))
    if isinstance(values, da.Array):
        values = values.rechunk({1: -1})
    return as_points(values, selection.names), grid


def _unlabelled(values: Any) -> Any:
    values = values.data if isinstance(values, xr.DataArray) else values
    return values if isinstance(values, da.Array) else np.asarray(values)


def _row_major_chunks(shape: Sequence[int], width: int, given: Chunks | None = None) -> Chunks:
    """Chunk a grid so that each block is one run of rows, of at most a block's size."""
    most = block_rows(width)
    axis = next(i for i in range(len(shape)) if math.prod(shape[i + 1 :]) <= most)
    step = most // math.prod(shape[axis + 1 :])
    return (
        *((1,) * size for size in shape[:axis]),
        even_out(given[axis] if given else [shape[axis]], step),
        *((size,) for size in shape[axis + 1 :]),
    )


def _ravel(values: Any, ndim: int) -> Any:
    """Merge the first ``ndim`` axes. Dask's own reshape can make blocks of any size."""
    shape, trailing = values.shape[:ndim], values.shape[ndim:]
    if ndim == 1:
        return values
    if not isinstance(values, da.Array) or not values.size:
        return values.reshape(math.prod(shape), *trailing)
    chunks = _row_major_chunks(shape, math.prod(trailing), values.chunks)
    whole = tuple((size,) for size in trailing)
    rows = tuple(math.prod(block) for block in itertools.product(*chunks))
    return _reshape_blocks(values.rechunk(chunks + whole), (rows, *whole), "dlsddr-flatten")


def _unravel(values: Any, shape: tuple[int, ...]) -> Any:
    trailing = values.shape[1:]
    if len(shape) == 1:
        return values
    if not isinstance(values, da.Array) or not values.size:
        return values.reshape(*shape, *trailing)
    chunks = _row_major_chunks(shape, math.prod(trailing))
    whole = tuple((size,) for size in trailing)
    rows = tuple(math.prod(block) for block in itertools.product(*chunks))
    return _reshape_blocks(values.rechunk((rows, *whole)), chunks + whole, "dlsddr-restore")


def _reshape_blocks(values: da.Array, chunks: Chunks, stage: str) -> da.Array:
    """Reshape each block, in C order, into the block of ``chunks`` of the same rank."""
    name = f"{stage}-{tokenize(values.name, chunks)}"
    blocks = zip(
        np.ndindex(*values.numblocks),
        np.ndindex(*map(len, chunks)),
        itertools.product(*chunks),
        strict=True,
    )
    layer: Any = {
        (name, *new): (np.reshape, (values.name, *old), size) for old, new, size in blocks
    }
    sources: list[Any] = [values]
    graph = HighLevelGraph.from_collections(name, layer, dependencies=sources)
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), values.dtype))
