"""Any columns of a table as lazy arrays, which the workers read beside the points."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError
from dlsddr.io.table.blocks import block_rows, each_block, gather, read_name
from dlsddr.io.table.cells import lossless_schema, with_types
from dlsddr.io.table.lazy import LazyTable, Part, conform, without_views

#: The most distinct values of a column that sorts the rows into groups.
MOST_VALUES = 1_000_000


def arrow_blocks(table: LazyTable, names: Sequence[str]) -> da.Array:
    """Return an array (n,) whose blocks are Arrow tables of the columns named."""
    if table.lazy and not set(names) <= set(table.added):
        return table.lazy(names)
    fields = map(table.schema.field, names)
    schema = pa.schema(field.with_type(without_views(field.type)) for field in fields)
    parts = table.cut(most := block_rows(len(names) + 3))
    blocks, lengths = gather(parts, [part.rows for part in parts], most)
    name = read_name()
    graph = {(name, k): (partial(_read, table.name, schema, own),) for k, own in enumerate(blocks)}
    return da.Array(graph, name, (tuple(lengths),), meta=np.empty(0, object))


def _read(name: str, schema: pa.Schema, parts: Sequence[Part]) -> pa.Table:
    batches = []
    for part in parts:
        own = [batch for batch in part.batches(schema.names) if batch.num_columns]
        batches += own or [pa.record_batch({"": pa.nulls(part.rows)})]  # its file has none of them
    if sum(map(len, batches)) != sum(part.rows for part in parts):
        raise InputError(f"{name} is cut short, or has changed since it was opened.")
    return pa.Table.from_batches([conform(schema, batch) for batch in batches], schema)


def converted(
    blocks: da.Array, convert: Callable[[pa.Table], Any], dtype: Any, *width: int
) -> da.Array:
    """Return the array (n,), or (n, ``width``), that ``convert`` makes of `arrow_blocks`."""
    shape = {"chunks": (*blocks.chunks, *zip(width)), "new_axis": range(1, 1 + len(width))}
    return each_block(
        convert, blocks, "read", meta=np.empty((0,) * (1 + len(width)), dtype), **shape
    )


class Categories(NamedTuple):
    """The rows, sorted into groups by the values of one column."""

    name: str
    values: pa.Array  # (G,) ascending
    codes: da.Array  # (n,) int32: each row's place among them, or G if it has no value


def read_categories(blocks: da.Array, name: str, is_text: bool) -> Categories:
    """Pass once over `arrow_blocks` of one column. Text that is numbers sorts as those."""
    merge = partial(_merge_distinct, name)
    found = LazyRows(blocks).sweep("groups", partial(_distinct, name), merge)
    values = found
    if is_text:
        batch = pa.record_batch([found], [name])
        typed = with_types(batch, lossless_schema(batch.schema, [batch]))[0]
        values = typed if len(pc.unique(typed)) == len(found) else found
    order = pc.sort_indices(values)
    codes = converted(blocks, partial(_codes, found.take(order)), np.int32)
    return Categories(name, values.take(order), codes)


def _keys(block: pa.Table) -> pa.Array:
    """NaN and empty text are no value."""
    column = block.column(0).combine_chunks()
    column = column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    if pa.types.is_floating(column.type):
        column = pc.add(column.cast(pa.float64()), 0.0)  # minus zero is zero
        return pc.if_else(pc.is_nan(column), None, column)
    if "string" in str(column.type) and not pa.types.is_nested(column.type):
        column = column.cast(pa.string())
        return pc.if_else(pc.equal(pc.utf8_trim_whitespace(column), ""), None, column)
    return column


def _distinct(name: str, block: Any) -> pa.Array:
    keys = _keys(block.points)
    if pa.types.is_nested(keys.type) or isinstance(keys.type, pa.BaseExtensionType):
        raise InputError(
            f"Column {name!r} holds {keys.type}, which cannot name groups: "
            "choose one of text, numbers or dates."
        )
    return _merge_distinct(name, keys)


def _merge_distinct(name: str, *parts: pa.Array) -> pa.Array:
    tables = [pa.table([part], ["key"]) for part in parts]
    found = pc.unique(pa.concat_tables(tables, promote_options="permissive")[0]).drop_null()
    if len(found) > MOST_VALUES:
        raise InputError(
            f"Column {name!r} has over {MOST_VALUES:,} values, the limit for groups: "
            "choose a column that names the samples."
        )
    return found


def _codes(values: pa.Array, block: pa.Table) -> np.ndarray:
    if not len(values):
        return np.zeros(len(block), np.int32)
    return pc.index_in(_keys(block).cast(values.type), values).fill_null(len(values)).to_numpy()
