"""The input's columns that are no features, as numbers or as groups."""

from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
import pyarrow as pa

from dlsddr.errors import InputError
from dlsddr.io.readers.request import Missing, missing_codes
from dlsddr.io.readers.text.numbers import MISSING_WORDS, Notation, to_floats
from dlsddr.io.table.columns import find, not_numbers
from dlsddr.io.table.lazy import LazyTable
from dlsddr.io.table.leaves import is_number
from dlsddr.io.table.on_workers import Categories, arrow_blocks, converted, read_categories
from dlsddr.io.table.times import as_seconds, is_text, kind_of_text, kind_of_type


def column_named(table: LazyTable, column: str | int, argument: str) -> str:
    """Return the exact name of the ``column`` that an ``argument`` asks for."""
    if not isinstance(column, str | int | np.integer) or isinstance(column, bool):
        raise InputError(f"Give `{argument}` as the name of one column, not {column!r:.60}.")
    try:
        return table.schema.names[find([column], table.schema.names)[0]]
    except InputError as error:
        raise InputError(str(error).replace("`columns`", f"`{argument}`")) from None


def open_categories(table: LazyTable, column: str | int) -> Categories:
    name = column_named(table, column, "by")
    return read_categories(arrow_blocks(table, [name]), name, table.is_text)


def times_among(table: LazyTable, names: Sequence[str], missing: Missing) -> dict[str, str]:
    """Return the kind of each column that holds dates or durations, and refuse other text."""
    times = {}
    for name in names:
        kind = table.schema.field(name).type
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        if is_text(kind):
            found = kind_of_text(table.head([name])[0], _words(missing))
        else:
            found = kind_of_type(kind)
        if found:
            times[name] = found
        elif not (table.is_text or is_number(kind) or kind in (pa.bool_(), pa.null())):
            raise not_numbers(name, kind)
    return times


def _words(missing: Missing) -> frozenset[str]:
    return frozenset((*MISSING_WORDS, *map(str.lower, missing_codes(missing)[1])))


def open_numbers(
    table: LazyTable, names: Sequence[str], missing: Missing, times: dict[str, str]
) -> da.Array:
    """Return floats (n, columns), with NaN for what is missing, and seconds for ``times``."""
    if table.lazy and 0 < len(set(names) & set(table.added)) < len(names):
        return da.hstack([open_numbers(table, [name], missing, times) for name in names])
    convert = partial(_as_numbers, missing_codes(missing)[0], _words(missing), times)
    return converted(arrow_blocks(table, names), convert, np.float64, len(names))


def _as_numbers(
    codes: Sequence[float], words: frozenset[str], times: dict[str, str], block: pa.Table
) -> np.ndarray:
    values = np.empty(block.shape)
    for k, (name, column) in enumerate(zip(block.column_names, block.columns, strict=True)):
        column = column.combine_chunks()
        if name in times:
            values[:, k] = as_seconds(name, column, times[name], words)
        elif column.type == pa.string():
            values[:, k], row = to_floats(column, Notation(), words)
            if row is not None:
                raise not_numbers(name, f"the text {column[row].as_py()[:60]!r}")
        else:
            values[:, k] = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        own = np.array(codes, np.float32 if column.type == pa.float32() else np.float64)
        values[np.isin(values[:, k], own), k] = np.nan
    return values
