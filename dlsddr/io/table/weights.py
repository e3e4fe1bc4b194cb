"""Bring weights of any kind into line with their points."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from dlsddr.errors import InputError
from dlsddr.io.table.grid import Grid
from dlsddr.io.table.partitions import count_partitions, stack_frame


def open_weights(weights: Any, points: da.Array, grid: Grid | None) -> da.Array:
    """Return lazy float ``weights`` (n,), cut like the rows of ``points``, without reading them."""
    if isinstance(weights, zarr.Array):
        weights = da.from_zarr(weights)
    elif hasattr(weights, "to_dask_array"):
        weights = stack_frame(count_partitions(weights))
    if isinstance(weights, da.Array):
        weights = with_known_chunks(weights)
    if grid is not None:
        weights = grid.flatten_like(weights)
    weights = weights.data if isinstance(weights, xr.DataArray) else weights
    if np.ma.isMaskedArray(weights):
        weights = np.ma.filled(weights.astype(np.float64), np.nan)
    weights = weights if isinstance(weights, da.Array) else np.asarray(weights)
    if weights.shape != points.shape[:1] or weights.dtype.kind not in "biuf":
        raise InputError(
            f"The weights must be one number for each of the {len(points):,} rows, "
            f"not {weights.dtype} of shape {weights.shape}."
        )
    if not isinstance(weights, da.Array):
        weights = da.from_array(weights, points.chunks[:1], name=False)
    return weights.rechunk(points.chunks[:1], method="tasks").astype(np.float64)


def with_known_chunks(array: da.Array) -> da.Array:
    """Count the rows of a filtered array, which takes one pass."""
    return array.copy().compute_chunk_sizes() if np.isnan(sum(array.shape)) else array
