"""The columns of the input that a page shows of its rows."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlsddr.core.sample.sampling import Block
from dlsddr.engine.sweep import LazyRows
from dlsddr.io.readers.other_columns import column_named
from dlsddr.io.storage.stores import Options, explained
from dlsddr.io.table.cells import lossless_schema, with_types
from dlsddr.io.table.on_workers import arrow_blocks
from dlsddr.jobs.inputs import checksum_of, reopen_input, require_checksum

_LONGEST_TEXT = 200
# A column of numbers or dates with more values than this is coloured on a scale.
_MOST_CATEGORIES = 20


class Shown(NamedTuple):
    name: str
    values: list[str]  # distinct and ascending, and then one for none
    codes: np.ndarray  # (n,)
    is_ordered: bool


def take_rows(values: da.Array, numbers: np.ndarray) -> Any:
    """Have the workers pick the rows with those ``numbers``, from NumPy or from Arrow blocks."""
    order = np.argsort(numbers)
    parts = LazyRows(values).sweep("plot", partial(_take, numbers[order]), _chain)
    if isinstance(parts[0], pa.Table):
        return pa.concat_tables(parts, promote_options="permissive").take(np.argsort(order))
    return np.concatenate(parts)[np.argsort(order)]


def _take(numbers: np.ndarray, block: Block) -> list[Any]:
    own = slice(*numbers.searchsorted([block.start, block.start + len(block.points)]))
    rows: Any = block.points.take(numbers[own] - block.start)
    if isinstance(rows, pa.Table):
        rows = pa.table([_short(column) for column in rows.columns], rows.column_names)
    return [rows]


def _chain(*parts: list[Any]) -> list[Any]:
    return [each for part in parts for each in part]


def _short(column: pa.ChunkedArray) -> pa.Array:
    values = column.combine_chunks()
    values = values.dictionary_decode() if pa.types.is_dictionary(values.type) else values
    if pa.types.is_primitive(values.type) or pa.types.is_decimal(values.type):
        return values
    if values.type not in (pa.string(), pa.large_string()):
        values = pa.array([None if each is None else str(each) for each in values.to_pylist()])
    return pc.utf8_slice_codeunits(values.cast(pa.large_string()), 0, _LONGEST_TEXT)


def read_shown(
    header: dict[str, Any],
    source: Any,
    columns: Sequence[str | int],
    numbers: np.ndarray,
    options: dict[str, Any],
    storage_options: Options,
) -> pa.Table:
    """Return the ``columns`` of the job's input at the rows with those ``numbers``."""
    inputs = reopen_input(header, source, options, storage_options, joins=True)
    table = inputs.all_columns()
    names = list(dict.fromkeys(column_named(table, column, "show") for column in columns))
    require_checksum(header, inputs, checksum_of(inputs, header["block_rows"]))
    with explained(inputs.name):
        found = take_rows(arrow_blocks(table, names), numbers)
    if table.is_text:
        (batch,) = (
            found.cast(pa.schema((n, pa.string()) for n in names)).combine_chunks().to_batches()
        )
        found = pa.table(with_types(batch, lossless_schema(batch.schema, [batch])))
    return found


def row_bytes(table: pa.Table) -> np.ndarray:
    """Return about what each row adds to a page, before that is compressed."""
    total = np.zeros(len(table))
    for column in table.columns:
        coded = column.combine_chunks().dictionary_encode(null_encoding="encode")
        firsts = np.unique(coded.indices.to_numpy(), return_index=True)[1]
        total += 1 + np.log2(len(firsts)) / 8
        total[firsts] += [len(text.encode()) + 3 for text in _as_text(coded.dictionary)]
    return total


def _as_text(values: pa.Array) -> list[str]:
    form = "{:.7g}" if pa.types.is_floating(values.type) else "{}"
    return ["" if value is None else form.format(value) for value in values.to_pylist()]


def as_shown(name: str, column: pa.ChunkedArray) -> Shown:
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column := column.cast(pa.float64())), None, column)
    values = pc.unique(column).drop_null().sort()
    codes = pc.index_in(column, values).fill_null(len(values)).to_numpy()
    is_ordered = len(values) > _MOST_CATEGORIES and "string" not in str(values.type)
    return Shown(name, [*_as_text(values), ""], codes, is_ordered)
