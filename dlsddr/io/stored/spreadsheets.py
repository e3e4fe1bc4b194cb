"""Write batches of rows to one CSV or Parquet file, as they come."""

import json
from collections.abc import Iterable
from typing import IO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from dlsddr.io.table.leaves import is_number, pandas_type

SUFFIXES = (".csv", ".parquet")
# A spreadsheet runs a cell that starts so, unless it is a number.
_FORMULA = r"^(\s*[=@+\-]|[\t\r])"
_NUMBER = r"(?i)^\s*[-+]([0-9.,:' ]*([ed][-+]?[0-9]+)?%?|inf|infinity|nan|-*)\s*$"


def write_parquet(stream: IO[bytes], schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    # Measurements seldom repeat, and trying a dictionary on them takes most of the time.
    repeating = [field.name for field in schema if not pa.types.is_floating(field.type)]
    options = {"compression": "zstd", "compression_level": 1, "use_dictionary": repeating}
    with pq.ParquetWriter(stream, schema, **options) as writer:
        for batch in batches:
            writer.write_batch(batch)


def write_csv(stream: IO[bytes], schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    """UTF-8, with commas, and nothing for a missing value."""
    header = _spread(pa.RecordBatch.from_pylist([], schema)).schema.names
    stream.write(",".join(_cells(pa.array(header)).to_pylist()).encode() + b"\n")
    for batch in filter(len, batches):
        cells = map(_cells, _spread(batch).columns)
        lines = pc.binary_join_element_wise(*cells, ",", null_handling="replace")
        stream.write(
            pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer()
        )
        stream.write(b"\n")


def _spread(batch: pa.RecordBatch) -> pa.RecordBatch:
    """Give each field of a struct, and each element of a list of one length, a column."""
    names: list[str] = []
    columns: list[pa.Array] = []
    for own, column in zip(batch.schema, batch.columns, strict=True):
        name = own.name
        column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
        if step := pandas_type(own).get("freq"):
            ordinals = column.fill_null(pd.NaT.value).to_numpy()
            column = pa.array(
                pd.arrays.PeriodArray(ordinals, pd.PeriodDtype(step)).strftime(None),
                from_pandas=True,
            )
        elif pa.types.is_duration(column.type):
            column = pa.array(
                [None if pd.isna(x) else x.isoformat() for x in column.to_pandas()], pa.string()
            )
        elif "pandas." in getattr(column.type, "extension_name", ""):  # periods and intervals
            column = pa.array(pa.table([column], [name]).to_pandas()[name].astype("string"))
        column = column.storage if isinstance(column, pa.ExtensionArray) else column
        parts = {name: column}
        if pa.types.is_struct(column.type):
            parts = {
                f"{name}.{field.name}": pc.struct_field(column, [i])
                for i, field in enumerate(column.type)
            }
        elif pa.types.is_fixed_size_list(column.type):
            parts = {
                f"{name}.{i}": pc.list_element(column, i) for i in range(column.type.list_size)
            }
        names, columns = [*names, *parts], [*columns, *parts.values()]
    return pa.record_batch(columns, names)


def _cells(column: pa.Array) -> pa.Array:
    kind = column.type
    if pa.types.is_floating(kind):
        column = column.cast(pa.float32()) if kind == pa.float16() else column
        return pc.if_else(pc.is_nan(column), None, column).cast(pa.string())
    if is_number(kind):
        return column.cast(pa.string())
    if "binary" in str(kind) or pa.types.is_nested(kind):
        column = pa.array(map(_as_text, column.to_pylist()), pa.string())
    text = column.cast(pa.string())
    would_run = pc.and_not(*(pc.match_substring_regex(text, form) for form in (_FORMULA, _NUMBER)))
    text = pc.if_else(would_run, pc.binary_join_element_wise("'", text, ""), text)
    # Some spreadsheets also part cells at a semicolon or a tab.
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(text, '"', '""'), '"', "")
    return pc.if_else(pc.match_substring_regex(text, r'[",;\t\r\n]'), quoted, text)


def _as_text(value: object) -> str | None:
    if isinstance(value, bytes):
        return value.hex()
    return None if value is None else json.dumps(value, default=str, ensure_ascii=False)
