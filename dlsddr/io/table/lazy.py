"""A table whose rows are read part by part, as Arrow batches, on whichever worker asks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

_BATCH_BYTES = 2**24
#: Reads the rows from a start to a stop, of the columns named.
ReadRows = Callable[[int, int, Sequence[str]], pa.RecordBatch]


class Part(NamedTuple):
    rows: int
    batches: Callable[[Sequence[str]], Iterator[pa.RecordBatch]]  # of the columns named


class LazyTable(NamedTuple):
    name: str
    schema: pa.Schema
    cut: Callable[[int], list[Part]]  # into parts of about so many rows
    default: Sequence[str] = ()  # the format's own coordinates, if it has any
    unwanted: frozenset[str] = frozenset()  # columns that it knows to be no features
    filled: frozenset[str] = frozenset()  # columns that it knows to hold a number
    is_text: bool = False  # all cells are strings, as they were written
    withheld: str | None = None  # a column that marks the rows to be taken as missing
    crs: str | None = None  # of the ``default`` columns, as a code, WKT or PROJJSON
    # If its parts cannot be read within a task: an array (n,) whose blocks are Arrow tables.
    lazy: Callable[[Sequence[str]], Any] | None = None
    file_rows: Sequence[tuple[str, Callable[[], int]]] = ()  # each file's name, and its rows
    added: Sequence[str] = ()  # its last columns, which say where a row came from

    def head(self, names: Sequence[str]) -> pa.RecordBatch:
        """Return some first rows."""
        batches = (batch for part in self.cut(2**16) for batch in part.batches(names))
        empty = pa.RecordBatch.from_pylist([], pa.schema(map(self.schema.field, names)))
        return next(filter(len, batches), empty)[:1000]


def ranged_table(
    name: str,
    rows: int,
    read: ReadRows,
    names: Sequence[str],
    row_bytes: int,
    default: Sequence[str] = (),
) -> LazyTable:
    """Make a table of ``read``, which takes ``row_bytes`` a row besides its answer.

    The last row is read now, so a file that is smaller than its header says is refused at once.
    """

    def cut(most: int) -> list[Part]:
        runs = (range(start, min(start + most, rows)) for start in range(0, rows, most))
        return [Part(len(run), partial(_read_run, read, run, row_bytes)) for run in runs]

    return LazyTable(name, read(max(rows - 1, 0), rows, names).schema, cut, default)


def _read_run(
    read: ReadRows, run: range, row_bytes: int, names: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    step = max(_BATCH_BYTES // max(row_bytes, 8 * len(names), 1), 1)
    return (read(start, min(start + step, run.stop), names) for start in run[::step])


def without_views(kind: pa.DataType) -> pa.DataType:
    """Replace the views of strings that polars writes, which few of Arrow's functions take."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, without_views(kind.value_type), kind.ordered)
    if pa.types.is_struct(kind):
        return pa.struct([part.with_type(without_views(part.type)) for part in kind])
    if "_view" in str(kind) and hasattr(kind, "value_type"):
        return pa.large_list(without_views(kind.value_type))
    plain = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
    return plain.get(str(kind), kind)


def conform(schema: pa.Schema, batch: pa.RecordBatch) -> pa.RecordBatch:
    """A file may lack a column that another has, or hold it in a narrower type."""
    own, columns = dict(zip(batch.schema.names, batch.columns, strict=True)), []
    for field in schema:
        column = own[field.name] if field.name in own else pa.nulls(len(batch), field.type)
        column = column.cast(without_views(column.type))
        if pa.types.is_dictionary(column.type) and not pa.types.is_dictionary(field.type):
            column = column.dictionary_decode()
        columns.append(column.cast(field.type))
    return pa.record_batch(columns, schema=schema)


def whole_table(name: str, table: pa.Table, default: Sequence[str] = ()) -> LazyTable:
    """Wrap a table that is in memory. Each part holds a copy of its own rows alone."""
    fields = [field.with_type(without_views(field.type)) for field in table.schema]
    table = table.cast(pa.schema(fields, table.schema.metadata))

    def cut(most: int) -> list[Part]:
        runs = (
            np.arange(start, min(start + most, len(table))) for start in range(0, len(table), most)
        )
        return [Part(len(run), partial(_select, table.take(run))) for run in runs]

    return LazyTable(name, table.schema, cut, default)


def _select(table: pa.Table, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
    return iter(table.select(names).to_batches(2**16))


def to_batch(columns: Mapping[str, Any]) -> pa.RecordBatch:
    """Turn NumPy columns, masked or not, into Arrow's. Rows of values become lists."""
    return pa.record_batch([_to_arrow(values) for values in columns.values()], list(columns))


def _to_text(value: Any) -> str | None:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return None if value is None else str(value)


def _to_arrow(values: Any) -> pa.Array:
    if isinstance(values, pa.Array):
        return values
    mask, values = np.ma.getmask(values), np.asarray(np.ma.getdata(values))
    if 0 in values.shape[1:]:
        return pa.nulls(len(values))
    if values.ndim > 1:
        flat = _to_arrow(np.ma.array(values, mask=mask).reshape(-1))
        return pa.FixedSizeListArray.from_arrays(flat, int(np.prod(values.shape[1:])))
    if values.dtype.kind not in "biufmM":
        return pa.array(list(map(_to_text, values)), pa.string(), mask=mask if mask.ndim else None)
    native = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    return pa.array(native, mask=mask if mask.ndim else None)
