"""Read pandas and Dask data frames."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa

from dlsddr.errors import warn
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.table.blocks import as_points, block_rows, read_name
from dlsddr.io.table.columns import feature_names, find, listing, not_numbers, settle
from dlsddr.io.table.geoparquet import DEFAULT_CRS, wkb_metadata
from dlsddr.io.table.lazy import LazyTable, Part, whole_table
from dlsddr.io.table.order import is_dask_frame
from dlsddr.io.table.partitions import Partitions, count_partitions
from dlsddr.io.table.times import as_seconds, kind_of_text, kind_of_type


def accepts(source: Any) -> bool:
    return isinstance(source, pd.Series | pd.DataFrame | Partitions) or is_dask_frame(source)


def read(source: Any, request: Request) -> Opened:
    """Open a pandas or Dask data frame. The partitions of a Dask one are counted now."""
    frame = source.columns if isinstance(source, Partitions) else source
    frame, columns = frame.to_frame() if frame.ndim == 1 else frame, request.columns
    if in_memory := isinstance(source, pd.Series | pd.DataFrame):
        frame = _spread_lists(frame.infer_objects())
    given, crs = frame, None
    if (axes := point_axes(frame)) is not None:
        columns = columns or _default_of_points(given, axes)
    if axes is not None and columns:
        frame = pd.concat([frame, axes.drop(columns=frame.columns, errors="ignore")], axis=1)
        columns = _with_axes(columns, given.geometry.name, list(axes))
    names = [str(name) for name in frame.columns]
    dtypes = list(frame.dtypes)
    if columns is not None:
        chosen = find(columns, names)
    else:
        chosen = [i for i, dtype in enumerate(dtypes) if dtype.kind in "iuf"]
        if in_memory and len(frame):
            chosen = [i for i in chosen if frame.iloc[:, i].notna().any()]
        is_whole = chosen and dtypes[0].kind in "iu"
        chosen = settle(
            chosen, names, (lambda: frame.iloc[:, 0].head(1000).tolist()) if is_whole else None
        )
    for i in chosen:
        if dtypes[i].kind == "c":
            raise not_numbers(names[i], dtypes[i])
    kinds = [
        _time_of(source, frame.iloc[:, i]) if dtypes[i].kind in "mMO" else None for i in chosen
    ]
    dtype = np.dtype("f4" if all(dtypes[i] == "float32" for i in chosen) else "f8")
    if in_memory:
        chunks = (block_rows(len(chosen)), -1)
        rows = _frame_values(frame, chosen, dtype, kinds)
        values, table = da.from_array(rows, chunks, name=read_name()), partial(_in_memory, given)
        if axes is not None and np.array_equal(rows[:, :2], axes.iloc[:, :2], equal_nan=True):
            crs = given.crs and given.crs.to_string().replace("EPSG:4326", DEFAULT_CRS)
    else:
        is_held = isinstance(source, Partitions)
        own = source if is_held else count_partitions(frame.iloc[:, chosen])
        places = chosen if is_held else range(len(chosen))
        values = own.stack(
            partial(_frame_values, chosen=places, dtype=dtype, kinds=kinds), (len(chosen),), dtype
        )
        table = partial(_partitioned, source if is_held else frame)
    features = feature_names(chosen, names)
    times = {name: kind for name, kind in zip(features, kinds, strict=True) if kind}
    return Opened(as_points(values, features), make_table=table, crs=crs, times=times)


def typed_times(frame: Any) -> dict[str, str]:
    """Return the kind of each column of a pandas or Dask frame whose type is one of times."""
    if not ((isinstance(frame, pd.DataFrame) or is_dask_frame(frame)) and frame.ndim == 2):
        return {}
    own = {str(name): pd.Series(dtype=t) for name, t in frame.dtypes.items() if t.kind in "mM"}
    return {name: kind_of_type(_times(empty).type) or "" for name, empty in own.items()}


def _time_of(source: Any, column: Any) -> str | None:
    if column.dtype.kind in "mM":
        return kind_of_type(_times(pd.Series(dtype=column.dtype)).type)
    if isinstance(source, Partitions):
        column = source.partition(int(np.argmax(source.lengths)))[column.name]
    elif is_dask_frame(column):
        column = column.partitions[0].map_partitions(pd.Series.head, 1000).compute()
    return kind_of_text(_times(column.dropna().iloc[:1000]))


def _times(column: pd.Series) -> pa.Array:
    """Python's own dates go as text, as Arrow would take one with no zone for UTC."""
    found = pa.array(column if column.dtype.kind in "mM" else column.astype("string"))
    return found.combine_chunks() if isinstance(found, pa.ChunkedArray) else found


def point_axes(frame: Any) -> pd.DataFrame | None:
    """Return the coordinates of a GeoDataFrame of points, as x, y and any z.

    If other values have one of those names, they are called as in ``geometry.x``.
    """
    if not isinstance(frame, pd.DataFrame) or getattr(frame, "active_geometry_name", None) is None:
        return None
    if set((points := frame.geometry).geom_type.dropna()) != {"Point"}:
        return None
    axes = pd.DataFrame({name: getattr(points, name) for name in "xyz"[: 2 + points.has_z.any()]})
    is_taken = any(name in frame and not frame[name].equals(axes[name]) for name in axes)
    return axes.add_prefix(f"{points.name}.") if is_taken else axes


def _default_of_points(frame: Any, axes: pd.DataFrame) -> list[str] | None:
    """Choose the geometry, unless other columns repeat it: they then serve as in any frame."""
    numbers, is_placed = frame.select_dtypes("number"), axes.iloc[:, 0].notna()
    own = numbers[is_placed].to_numpy(float, na_value=np.nan).T
    if all((own == axis).all(axis=1).any() for axis in axes[is_placed].to_numpy().T[:2]):
        return None
    if names := list(map(str, numbers.columns)):
        warn(
            f"The features are the points of {frame.geometry.name!r}, and not the columns "
            f"{listing(names)}: name either in `columns` to choose."
        )
    return [frame.geometry.name]


def _with_axes(columns: list[Any], geometry: str, axes: list[str]) -> list[Any]:
    return [name for column in columns for name in (axes if column == geometry else [column])]


def _in_memory(frame: pd.DataFrame) -> LazyTable:
    return whole_table("the frame", _to_arrow(frame, is_whole=True))


def _partitioned(frame: Any) -> LazyTable:
    own = frame if isinstance(frame, Partitions) else count_partitions(frame)

    def batches(number: int, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return iter(_to_arrow(own.partition(number), is_whole=False).select(names).to_batches())

    cut = [Part(rows, partial(batches, number)) for number, rows in enumerate(own.lengths)]
    schema = _to_arrow(own.partition(0)[:0], is_whole=False).schema

    def lazy(names: Sequence[str]) -> da.Array:
        return own.stack(partial(_select, own.columns.shape[1], names), (), object)

    return LazyTable("the frame", schema, lambda most: cut, lazy=lazy)


def _select(width: int, names: Sequence[str], part: pd.DataFrame) -> pa.Table:
    is_plain = part.columns.is_unique and set(names) <= set(part.columns)
    part = part[list(names)] if is_plain else part.iloc[:, :width]
    return _to_arrow(part, is_whole=False).select(names)


def _to_arrow(frame: pd.DataFrame, *, is_whole: bool) -> pa.Table:
    """Take any named index too. Python's objects keep their type if a ``whole`` column has one."""

    def column(values: Any) -> pa.Array:
        if _is_geometry(values):
            return pa.array(values.to_wkb(flavor="iso"), pa.binary())
        values = values.sparse.to_dense() if isinstance(values.dtype, pd.SparseDtype) else values
        with suppress(pa.ArrowException, OverflowError):
            if is_whole or values.dtype != object:
                return pa.array(values, from_pandas=True)
        return pa.array(values.astype("string"))

    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    columns = [level.to_series() for level in levels if level.name is not None]
    columns += [frame.iloc[:, i] for i in range(frame.shape[1])]
    names = [str(values.name) for values in columns]
    # The columns keep their names, and an index of the same name gives way.
    order = np.roll(range(len(names)), frame.shape[1]).tolist()
    names = [name for _, name in sorted(zip(order, feature_names(order, names), strict=True))]
    named = zip(names, columns, strict=True)
    systems = {name: values.crs for name, values in named if _is_geometry(values)}
    primary = getattr(frame, "active_geometry_name", None)
    return pa.table(list(map(column, columns)), names, metadata=wkb_metadata(systems, primary))


def _is_geometry(column: pd.Series) -> bool:
    """Whether it is one of GeoPandas."""
    return column.dtype.name == "geometry" and hasattr(column, "to_wkb")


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


def _frame_values(
    frame: pd.DataFrame, chosen: Sequence[int], dtype: np.dtype, kinds: Sequence[str | None]
) -> np.ndarray:
    frame = frame.iloc[:, list(chosen)]
    values = np.empty(frame.shape, dtype)
    for i, (name, column) in enumerate(frame.items()):
        if kind := kinds[i]:
            values[:, i] = as_seconds(str(name), _times(column), kind)
            continue
        try:
            values[:, i] = pd.to_numeric(column).to_numpy(dtype, na_value=np.nan)
        except (ValueError, TypeError):
            raise not_numbers(str(name), "text") from None
    return values
