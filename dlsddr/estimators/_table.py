"""Bring any in-memory input to one form, and results back to the input's kind."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import is_dask_collection
from sklearn.utils import check_array

from dlsddr.core.sample.sampling import MOST_COLUMNS
from dlsddr.engine.passes import RowMapper, map_rows
from dlsddr.engine.run import compute
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError
from dlsddr.io.readers import arrow
from dlsddr.io.readers.frames import point_axes, typed_times
from dlsddr.io.readers.points import is_at_hand, open_points
from dlsddr.io.table.blocks import read_name
from dlsddr.io.table.grid import Grid, flatten
from dlsddr.io.table.held import hold
from dlsddr.io.table.order import is_dask_frame, require_same_order
from dlsddr.io.table.partitions import Partitions, count_partitions, hold_partitions, stack_frame
from dlsddr.io.table.times import variables_in_seconds
from dlsddr.io.table.weights import open_weights, with_known_chunks

# Rows in memory are cut into blocks of at most so many values, and into at least so many, so that
# all threads have work. A block of fewer rows than the last would cost more than it saves.
_BLOCK_VALUES, _FEWEST_BLOCKS, _FEWEST_ROWS = 2**18, 8, 1024


@dataclass(frozen=True)
class Table:
    """Rows as a Dask array with one block across the columns, and where they came from."""

    points: da.Array
    is_lazy: bool
    names: list[str] | None
    grid: Grid | None
    times: dict[str, str]  # the kind of each column of dates or durations

    @property
    def kinds(self) -> list[str | None]:
        names = self.names or map(str, range(self.points.shape[1]))
        return [self.times.get(name) for name in names]

    def rows(self, weights: Any) -> LazyRows:
        weights = None if weights is None else open_weights(weights, self.points, self.grid)
        return LazyRows(self.points, weights)

    def apply(self, mapper: RowMapper, name: str, *keys: str) -> list[Any]:
        """Map the rows, and return the outputs ``keys``: computed, unless the input is lazy."""
        outputs = map_rows(mapper, self.points, name)
        chosen = [outputs[key] for key in keys]
        return chosen if self.is_lazy else list(compute(*chosen, stage=name))

    def checksum(self) -> int | None:
        """Of rows in memory, which are the user's own and may change. Lazy ones have none."""
        if self.is_lazy:
            return None
        blocks = (np.ascontiguousarray(block) for block in self.points.dask.values())
        return hash(tuple(zlib.crc32(block.data) for block in blocks))

    def like_input(self, values: Any, name: str, *trailing: str) -> Any:
        """Give ``values`` (n, ...) the input's coordinates, if it had any."""
        return values if self.grid is None else self.grid.restore(values, trailing).rename(name)


def read_for_fit(X: Any, weights: Any, check: Callable[[int], None]) -> tuple[Table, LazyRows]:
    """Return the table, and its rows for many passes. ``check`` may first refuse its width.

    The table itself stays lazy, so that answers for it outlive whatever holds the rows.
    """
    if is_dask_frame(X) and X.ndim == 2:
        _require_numbers(X)
        check(len(X.columns))
        held, lazy, weights = hold_partitions(X, weights)
        return read_table(lazy), read_table(held).rows(weights)
    require_same_order(X, weights)
    rows = (table := read_table(X)).rows(weights)
    check(table.points.shape[1])
    return table, rows if is_at_hand(X) else LazyRows(*hold(rows.points, rows.weights))


def read_table(X: Any) -> Table:
    """Take NumPy, pandas, Dask or xarray input, reading nothing that is lazy."""
    names, grid, times = None, None, dict[str, str]()
    if arrow.accepts(X):
        X = arrow.to_table(X).to_pandas()
    if (axes := point_axes(X)) is not None:
        X = axes
    if isinstance(X, xr.DataArray | xr.Dataset):
        X, times = variables_in_seconds(X, None)
        flat, grid = flatten(X)
        X, names = flat.data, [str(name) for name in flat["feature"].values]
    elif times := typed_times(X.columns if isinstance(X, Partitions) else X):
        own = open_points(
            X, columns=range((X.columns if isinstance(X, Partitions) else X).shape[1])
        )
        names = own["feature"].values.tolist()
        X = own.values if isinstance(X, pd.DataFrame) else own.data
    elif isinstance(X, Partitions):
        X, names = stack_frame(X), [str(name) for name in X.columns.columns]
    elif hasattr(X, "columns") and hasattr(X, "dtypes"):
        names = [str(name) for name in X.columns]
        _require_numbers(X)
        if is_dask_collection(X):
            X = stack_frame(count_partitions(X))
    elif hasattr(X, "chunks") and not isinstance(X, da.Array):  # a Zarr array: do not read it whole
        X = open_points(X).data
    if names is not None and names == [str(position) for position in range(len(names))]:
        names = None
    if isinstance(X, da.Array):
        if X.ndim != 2 or X.dtype.kind not in "biuf":
            raise InputError(
                f"X must be a table of real numbers with shape (points, features), not "
                f"{X.dtype} with shape {X.shape}; for one feature use X[:, None]."
            )
        return Table(with_known_chunks(X).rechunk({1: -1}), True, names, grid, times)
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(np.float64), np.nan)
    floats = [np.float64, np.float32, np.float16]
    values = check_array(X, dtype=floats, ensure_all_finite=False, input_name="X")
    if values.dtype == np.float16 and values.shape[1] <= MOST_COLUMNS:
        values = values.astype(np.float64)
    rows = max(min(_BLOCK_VALUES // values.shape[1], len(values) // _FEWEST_BLOCKS), _FEWEST_ROWS)
    return Table(_in_place(values, rows), False, names, grid, times)


def _in_place(values: np.ndarray, rows: int) -> da.Array:
    """Cut ``values`` into blocks of so many ``rows``. `dask.array.from_array` would copy them."""
    name, blocks = read_name(), np.split(values, range(rows, len(values), rows))
    graph = {(name, k, 0): block for k, block in enumerate(blocks)}
    return da.Array(graph, name, (tuple(map(len, blocks)), values.shape[1:]), values.dtype)


def _require_numbers(frame: Any) -> None:
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if pd.api.types.is_numeric_dtype(dtype) or dtype.kind in "mM":
            continue
        if isinstance(frame, pd.DataFrame) and pd.api.types.is_object_dtype(dtype):
            kind = pd.api.types.infer_dtype(frame.iloc[:, position])
            if kind in ("integer", "floating", "mixed-integer-float", "decimal"):
                continue
        raise InputError(f"Column {name!r} holds text, not numbers or dates: leave it out.")
