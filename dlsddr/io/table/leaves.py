"""The plain columns in an Arrow column: a list's elements, a struct's fields, a point's axes."""

import json
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlsddr.errors import InputError
from dlsddr.io.table.columns import MAX_COLUMNS
from dlsddr.io.table.times import as_seconds

_POINT_COLUMNS = ("geometry", "geom", "xyz", "wkb", "wkb_geometry")
# The WKB types of a point, as ISO and as PostGIS write them, with the number of x, y and z.
_POINT_TYPES = {1: 2, 1001: 3, 2001: 2, 3001: 3} | {1 | k << 30: 2 + k // 2 for k in range(4)}
_HAS_SRID = 1 << 29  # four more bytes then follow the type


class Leaf(NamedTuple):
    name: str
    column: str
    kind: pa.DataType
    key: int | str | None = None  # where it is within the column
    width: int = 1  # of its list
    time: str | None = None  # its kind, if it holds dates or durations


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def pandas_type(field: pa.Field) -> dict[str, str]:
    """Return the settings of a period or an interval that pandas has not made known to Arrow.

    We must not do so either: Arrow then fails on any file that holds the bins of `pandas.cut`.
    """
    tags = field.metadata or {}
    is_own = tags.get(b"ARROW:extension:name", b"").startswith(b"pandas.")
    return json.loads(tags[b"ARROW:extension:metadata"]) if is_own else {}


def _stored(kind: pa.DataType) -> pa.DataType:
    is_wrapped = isinstance(kind, pa.BaseExtensionType) and "pandas." not in kind.extension_name
    return kind.storage_type if is_wrapped else kind


def _is_list(kind: pa.DataType) -> bool:
    tests = pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list
    return any(test(kind) for test in tests)


def _is_binary(kind: pa.DataType) -> bool:
    return pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or kind == pa.binary_view()


def point_column(schema: pa.Schema) -> str | None:
    """Return the column that holds geometries, by GeoParquet's metadata or by its name."""
    try:
        return json.loads(schema.metadata[b"geo"])["primary_column"]
    except (KeyError, TypeError, ValueError):
        kinds = {field.name: _stored(field.type) for field in schema}
        names = (name for name in kinds if name.lower() in _POINT_COLUMNS)
        return next(
            (n for n in names if pa.types.is_nested(kinds[n]) or _is_binary(kinds[n])), None
        )


def leaves_of(field: pa.Field, first_rows: Callable[[], pa.Array], is_point: bool) -> list[Leaf]:
    """Return the field itself, unless it has a fixed number of numbers within it."""
    name, kind = field.name, _stored(field.type)
    if pa.types.is_struct(kind) and any(is_number(part.type) for part in kind):
        return [Leaf(f"{name}.{part.name}", name, part.type, part.name) for part in kind]
    width = 0
    if pa.types.is_fixed_size_list(kind) and is_number(kind.value_type):
        width = kind.list_size
    elif _is_list(kind) and is_number(kind.value_type):
        lengths = pc.unique(pc.list_value_length(_plain(first_rows()))).drop_null()
        width = lengths[0].as_py() if len(lengths) == 1 else 0
    elif is_point and _is_binary(kind):
        first = _plain(first_rows()).drop_null()[:1].to_pylist()
        order = "little" if first and first[0][:1] == b"\1" else "big"
        code = int.from_bytes(first[0][1:5], order) if first else 0  # type: ignore[arg-type]
        width = _POINT_TYPES.get(code & ~_HAS_SRID, 0)
    width = min(width, MAX_COLUMNS * 10)  # enough to be refused, if it is chosen
    inner = kind.value_type if _is_list(kind) else pa.float64()
    return [Leaf(f"{name}.{i}", name, inner, i, width) for i in range(width)] or [
        Leaf(name, name, kind)
    ]


def leaf_values(
    batch: pa.RecordBatch, leaves: Sequence[Leaf], dtype: Any = np.float64
) -> np.ndarray:
    """Return floats (n, leaves), with NaN for what is null."""
    values, spread = np.empty((len(batch), len(leaves)), dtype), {}
    columns = dict(zip(batch.schema.names, batch.columns, strict=True))
    for i, leaf in enumerate(leaves):
        column = _plain(columns[leaf.column])
        if pa.types.is_null(column.type):
            values[:, i] = np.nan
        elif leaf.time:
            values[:, i] = as_seconds(leaf.name, column, leaf.time)
        elif isinstance(leaf.key, int):
            if leaf.column not in spread:
                spread[leaf.column] = (_elements if _is_list(column.type) else _axes)(column, leaf)
            values[:, i] = spread[leaf.column][:, leaf.key]
        else:
            values[:, i] = _floats(
                column if leaf.key is None else pc.struct_field(column, [leaf.key])
            )
    return values


def _plain(column: pa.Array) -> pa.Array:
    return column.storage if isinstance(column, pa.ExtensionArray) else column


def _floats(column: pa.Array) -> np.ndarray:
    column = column if pa.types.is_floating(column.type) else column.cast(pa.float64(), safe=False)
    return column.to_numpy(zero_copy_only=False)


def _elements(column: pa.Array, leaf: Leaf) -> np.ndarray:
    lengths = pc.list_value_length(column).fill_null(0).to_numpy()
    if not np.isin(lengths, [0, leaf.width]).all():
        raise InputError(
            f"The lists in column {leaf.column!r} differ in length: leave it out of `columns`."
        )
    flat = _floats(column.flatten())
    values = np.full((len(column), leaf.width), np.nan, flat.dtype)
    values[lengths > 0] = flat.reshape(-1, leaf.width)
    return values


def _axes(column: pa.Array, leaf: Leaf) -> np.ndarray:
    """Read points in the well-known binary form: a byte order, a type, and the coordinates."""
    size, is_valid = 5 + 8 * leaf.width, column.is_valid().to_numpy(zero_copy_only=False)
    values = np.full((len(column), leaf.width), np.nan)
    blobs = column.cast(pa.large_binary()).drop_null()
    if not len(blobs):
        return values
    if (lengths := pc.binary_length(blobs).to_numpy()).min() >= size:
        data = np.frombuffer(blobs.buffers()[2], np.uint8)
        starts = np.frombuffer(blobs.buffers()[1], np.int64)[blobs.offset :][: len(blobs), None]

        def read(skip: Any, count: int, kind: str) -> np.ndarray:
            part = data[starts + skip + np.arange(count)]
            return np.where(data[starts], *(part.view(order + kind) for order in "<>"))

        kinds, known = read(1, 4, "u4"), [k for k, n in _POINT_TYPES.items() if n == leaf.width]
        skips = 4 * (kinds & _HAS_SRID > 0)
        if (
            np.isin(kinds & ~np.uint32(_HAS_SRID), known).all()
            and (lengths >= size + skips.T).all()
        ):
            values[is_valid] = read(5 + skips, 8 * leaf.width, "f8")
            return values
    raise InputError(
        f"Column {leaf.column!r} holds shapes other than points of {leaf.width} coordinates: "
        "keep only those, or choose other `columns`."
    )
