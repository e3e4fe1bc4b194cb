"""Read pandas and Dask data frames."""

import sys
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.table.blocks import as_points, block_rows, read_name
from dlsddr.io.table.columns import feature_names, find, has_index_name, not_numbers, settle


def accepts(source: Any) -> bool:
    lazy = sys.modules.get("dask.dataframe", pd)  # Slow to import, and needless unless in use.
    return isinstance(source, pd.Series | pd.DataFrame | lazy.Series | lazy.DataFrame)


def read(frame: Any, request: Request) -> Opened:
    """Open a pandas or Dask data frame. The partitions of a Dask one are counted now."""
    frame, columns = frame.to_frame() if frame.ndim == 1 else frame, request.columns
    in_memory = isinstance(frame, pd.DataFrame)
    if in_memory:
        frame = frame.infer_objects()
    names = [str(name) for name in frame.columns]
    dtypes = list(frame.dtypes)
    if columns is not None:
        chosen = find(columns, names)
    else:
        chosen = [i for i, dtype in enumerate(dtypes) if dtype.kind in "iuf"]
        if in_memory and len(frame):
            chosen = [i for i in chosen if frame.iloc[:, i].notna().any()]
        if chosen[1:] and has_index_name(names[0]) and dtypes[0].kind in "iu":
            chosen = [i for i in chosen if i]
        chosen = settle(chosen, names)
    for i in chosen:
        if dtypes[i].kind in "mMc":
            raise not_numbers(names[i], dtypes[i])
    frame = frame.iloc[:, chosen]
    dtype = np.dtype("f4" if all(dtypes[i] == "float32" for i in chosen) else "f8")
    if in_memory:
        chunks = (block_rows(len(chosen)), -1)
        values = da.from_array(_frame_values(frame, dtype), chunks, name=read_name())
    else:
        values = frame.map_partitions(_frame_values, dtype, meta=np.empty((0, len(chosen)), dtype))
        lengths = tuple(int(n) for n in frame.map_partitions(len).compute())
        values = da.Array(values.dask, values.name, (lengths, (len(chosen),)), dtype=dtype)
    return Opened(as_points(values, feature_names(chosen, names)))


def _frame_values(frame: pd.DataFrame, dtype: np.dtype) -> np.ndarray:
    values = np.empty(frame.shape, dtype)
    for i, (name, column) in enumerate(frame.items()):
        try:
            values[:, i] = pd.to_numeric(column).to_numpy(dtype, na_value=np.nan)
        except (ValueError, TypeError):
            raise not_numbers(str(name), "text") from None
    return values
