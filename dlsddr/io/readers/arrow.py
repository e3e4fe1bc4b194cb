"""Read Arrow: its files, which Feather's are, and any table that exports to it, as polars does."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.feather
import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.readers.content import raw_head, understood, whole
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.readers.tables import read_tables
from dlsddr.io.storage.files import File
from dlsddr.io.table.blocks import gather
from dlsddr.io.table.lazy import LazyTable, Part, whole_table
from dlsddr.io.table.leaves import pandas_type

FILE_MARK, STREAM_MARK = b"ARROW1", b"\xff\xff\xff\xff"
_OWN_KINDS = pd.DataFrame, pd.Series, xr.DataArray, xr.Dataset


def accepts(source: Any) -> bool:
    """Tell tables of Arrow, polars and the like. pandas and xarray are read as themselves."""
    home = type(source).__module__.partition(".")[0]
    return home == "polars" or (
        not isinstance(source, _OWN_KINDS) and hasattr(source, "__arrow_c_stream__")
    )


def to_table(source: Any) -> pa.Table:
    if not hasattr(source, "__arrow_c_stream__"):
        raise InputError(f"A {type(source).__name__} has no rows yet: collect it first.")
    rows = source.to_arrow() if hasattr(source, "to_arrow") else source
    is_column = isinstance(rows, pa.Array | pa.ChunkedArray)
    return pa.table({getattr(source, "name", "") or "0": rows} if is_column else rows)


def read(source: Any, request: Request) -> Opened:
    return read_tables([whole_table("the table", to_table(source))], request)


def without_index(table: LazyTable) -> LazyTable:
    """Mark the columns in which pandas has kept its index, periods or intervals as numbers."""
    names = (table.schema.pandas_metadata or {}).get("index_columns", [])
    names += [field.name for field in table.schema if pandas_type(field)]
    return table._replace(unwanted=frozenset(name for name in names if isinstance(name, str)))


def open_table(file: File, request: Request) -> LazyTable:
    with understood(file, "Arrow"):
        if raw_head(file, len(FILE_MARK)) == FILE_MARK:
            with file.seekable() as stream:
                schema, first = pa.ipc.open_file(stream).schema, _reader(stream, [0])
                sizes = [len(first.get_batch(i)) for i in range(first.num_record_batches)]
            table = LazyTable(file.name, schema, partial(_cut, file, sizes))
        else:
            data = whole(file, "an Arrow stream, or Feather that is old or packed").getvalue()
            is_stream = data.startswith(STREAM_MARK)
            rows = (
                pa.ipc.open_stream(data).read_all()
                if is_stream
                else pa.feather.read_table(pa.BufferReader(data))
            )
            table = whole_table(file.name, rows)
    return without_index(table)


def _reader(stream: Any, fields: list[int]) -> Any:
    options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
    return pa.ipc.open_file(stream, options=options)


def _cut(file: File, sizes: Sequence[int], most: int) -> list[Part]:
    blocks = zip(*gather(range(len(sizes)), sizes, most), strict=True)
    return [Part(rows, partial(_batches, file, block)) for block, rows in blocks if rows]


def _batches(file: File, numbers: Sequence[int], names: Sequence[str]) -> Iterator[pa.RecordBatch]:
    with understood(file, "Arrow"), file.seekable() as stream:
        reader = _reader(stream, list(map(pa.ipc.open_file(stream).schema.get_field_index, names)))
        yield from map(reader.get_batch, numbers)
