"""Read pandas and Dask data frames."""

import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa

from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.table.blocks import as_points, block_rows, read_name, stack_partitions
from dlsddr.io.table.columns import feature_names, find, is_index, not_numbers, settle
from dlsddr.io.table.lazy import LazyTable, ranged_table


def accepts(source: Any) -> bool:
    lazy = sys.modules.get("dask.dataframe", pd)  # Slow to import, and needless unless in use.
    return isinstance(source, pd.Series | pd.DataFrame | lazy.Series | lazy.DataFrame)


def read(frame: Any, request: Request) -> Opened:
    """Open a pandas or Dask data frame. The partitions of a Dask one are counted now."""
    frame, columns = frame.to_frame() if frame.ndim == 1 else frame, request.columns
    in_memory = isinstance(frame, pd.DataFrame)
    if in_memory:
        frame = _spread_lists(frame.infer_objects())
    names = [str(name) for name in frame.columns]
    dtypes = list(frame.dtypes)
    if columns is not None:
        chosen = find(columns, names)
    else:
        chosen = [i for i, dtype in enumerate(dtypes) if dtype.kind in "iuf"]
        if in_memory and len(frame):
            chosen = [i for i in chosen if frame.iloc[:, i].notna().any()]
        if (
            chosen[1:]
            and dtypes[0].kind in "iu"
            and is_index(names, lambda: frame.iloc[:, 0].head(1000).tolist())
        ):
            chosen = [i for i in chosen if i]
        chosen = settle(chosen, names)
    for i in chosen:
        if dtypes[i].kind in "mMc":
            raise not_numbers(names[i], dtypes[i])
    given, frame = frame, frame.iloc[:, chosen]
    dtype = np.dtype("f4" if all(dtypes[i] == "float32" for i in chosen) else "f8")
    if in_memory:
        chunks = (block_rows(len(chosen)), -1)
        values = da.from_array(_frame_values(frame, dtype), chunks, name=read_name())
    else:
        values = stack_partitions(frame, partial(_frame_values, dtype=dtype), (len(chosen),), dtype)
    table = (
        _as_table(given.set_axis(feature_names(range(len(names)), names), axis=1))
        if in_memory
        else None
    )
    return Opened(as_points(values, feature_names(chosen, names)), table=table)


def _as_table(frame: pd.DataFrame) -> LazyTable:
    def column(values: pd.Series) -> pa.Array:
        is_plain = (
            values.dtype != object
            and values.dtype.kind != "c"
            and not isinstance(values.dtype, pd.SparseDtype)
        )
        own = pa.array(values if is_plain else values.astype("string"))
        return own.combine_chunks() if isinstance(own, pa.ChunkedArray) else own

    def read(start: int, stop: int, names: Sequence[str]) -> pa.RecordBatch:
        return pa.record_batch(
            [column(frame[name].iloc[start:stop]) for name in names], list(names)
        )

    names = list(frame.columns)
    return ranged_table("the frame", read(0, 0, names).schema, len(frame), read, 8 * len(names))


def _spread_lists(frame: pd.DataFrame) -> pd.DataFrame:
    """Add a column for each element of a column of equally long lists of numbers."""
    for name, column in list(frame.items()):
        if (
            column.dtype == object
            and len(column)
            and isinstance(column.iloc[0], list | tuple | np.ndarray)
        ):
            with suppress(ValueError, TypeError):
                elements = pd.DataFrame(np.array(column.tolist(), float), frame.index)
                frame = pd.concat([frame, elements.add_prefix(f"{name}.")], axis=1)
    return frame


def _frame_values(frame: pd.DataFrame, dtype: np.dtype) -> np.ndarray:
    values = np.empty(frame.shape, dtype)
    for i, (name, column) in enumerate(frame.items()):
        try:
            values[:, i] = pd.to_numeric(column).to_numpy(dtype, na_value=np.nan)
        except (ValueError, TypeError):
            raise not_numbers(str(name), "text") from None
    return values
