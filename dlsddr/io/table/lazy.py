"""A table whose rows are read part by part, as Arrow batches, on whichever worker asks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

_BATCH_BYTES = 2**24


class Part(NamedTuple):
    rows: int
    batches: Callable[[Sequence[str]], Iterator[pa.RecordBatch]]  # of the columns named


class LazyTable(NamedTuple):
    name: str
    schema: pa.Schema
    cut: Callable[[int], list[Part]]  # into parts of about so many rows
    default: Sequence[str] = ()  # the format's own coordinates, if it has any
    unwanted: frozenset[str] = frozenset()  # columns that it knows to be an index, or empty
    is_text: bool = False  # all cells are strings, as they were written

    def head(self, names: Sequence[str]) -> pa.RecordBatch:
        """Return some first rows."""
        batches = (batch for part in self.cut(2**16) for batch in part.batches(names))
        empty = pa.RecordBatch.from_pylist([], pa.schema(map(self.schema.field, names)))
        return next(filter(len, batches), empty)[:1000]


def ranged_table(
    name: str,
    schema: pa.Schema,
    rows: int,
    read: Callable[[int, int, Sequence[str]], pa.RecordBatch],
    row_bytes: int,
    default: Sequence[str] = (),
) -> LazyTable:
    """Make a table of ``read(start, stop, names)``, which reads about ``row_bytes`` a row."""
    step = max(_BATCH_BYTES // max(row_bytes, 1), 1)

    def cut(most: int) -> list[Part]:
        runs = (range(start, min(start + most, rows), step) for start in range(0, rows, most))
        return [Part(run.stop - run.start, partial(_read_run, read, run)) for run in runs]

    return LazyTable(name, schema, cut, default)


def _read_run(
    read: Callable[..., Any], run: range, names: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    return (read(start, min(start + run.step, run.stop), names) for start in run)


def whole_table(name: str, table: pa.Table, default: Sequence[str] = ()) -> LazyTable:
    """Wrap a table that is in memory. Each part holds a copy of its own rows alone."""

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


def _to_arrow(values: Any) -> pa.Array:
    mask, values = np.ma.getmask(values), np.asarray(np.ma.getdata(values))
    if values.ndim > 1:
        flat = _to_arrow(np.ma.array(values, mask=mask).reshape(-1))
        return pa.FixedSizeListArray.from_arrays(flat, int(np.prod(values.shape[1:])))
    if values.dtype.kind not in "biufM":
        texts = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in values]
        return pa.array(texts, pa.string(), mask=mask if mask.ndim else None)
    native = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    return pa.array(native, mask=mask if mask.ndim else None)
