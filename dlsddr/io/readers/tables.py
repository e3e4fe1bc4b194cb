"""What all typed tables share: choosing the features, and reading them as one lazy array."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pyarrow as pa

from dlsddr.errors import InputError
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.blocks import as_points, block_rows, from_readers, gather, read_name
from dlsddr.io.table.columns import check_width, feature_names, find, is_index, not_numbers, settle
from dlsddr.io.table.lazy import LazyTable, Part
from dlsddr.io.table.leaves import Leaf, is_number, leaf_values, leaves_of, point_column

OpenTable = Callable[[File, Request], LazyTable]


def read_files(open_table: OpenTable, files: Sequence[File], request: Request) -> Opened:
    """Open files as one table, in the order given."""
    with ThreadPoolExecutor(16) as pool:  # On an object store the time goes in waiting.
        return read_tables(list(pool.map(lambda file: open_table(file, request), files)), request)


def read_tables(tables: Sequence[LazyTable], request: Request) -> Opened:
    tables = [table for table in tables if table.cut(2**20)] or tables[:1]
    whole = _joined(tables)
    leaves = _choose(whole, request)
    kinds = {kind for table in tables for kind in _check(table, leaves)}
    parts = whole.cut(most := block_rows(len(leaves)))
    blocks, lengths = gather(parts, [part.rows for part in parts], most)
    readers = [partial(_read_parts, whole.name, block, leaves) for block in blocks]
    values = from_readers(readers, lengths, len(leaves), read_name())
    values = values.astype("f4") if kinds == {pa.float32()} else values
    names = feature_names(range(len(leaves)), [leaf.name for leaf in leaves])
    return Opened(as_points(values, names), table=whole)


def _joined(tables: Sequence[LazyTable]) -> LazyTable:
    """The first table's columns, each of a type that holds it in all."""
    schema = tables[0].schema
    for other in (table.schema for table in tables[1:] if not table.schema.equals(schema)):
        theirs = {field.name: field for field in other}
        schema = pa.schema([_wider(f, theirs.get(f.name, f)) for f in schema], schema.metadata)
    return tables[0]._replace(
        schema=schema,
        cut=lambda most: [part for table in tables for part in table.cut(most)],
        unwanted=frozenset.intersection(*(table.unwanted for table in tables)),
    )


def _wider(field: pa.Field, other: pa.Field) -> pa.Field:
    try:
        return pa.unify_schemas(
            [pa.schema([field]), pa.schema([other])], promote_options="permissive"
        )[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return field  # It is refused if it is chosen.


def all_leaves(table: LazyTable) -> list[list[Leaf]]:
    """Return the leaves of each column. A point's are called x, y and z, if no column is."""
    point, names = point_column(table.schema), table.schema.names
    found = [
        leaves_of(field, lambda name=field.name: table.head([name])[name], field.name == point)  # type: ignore[misc]
        for field in table.schema
    ]
    if point in names and len(axes := found[names.index(point)]) > 1:
        stem = f"{point}." if {"x", "y", "z"} & {name.lower() for name in names} else ""
        named = zip(axes, "xyzm", strict=False)
        found[names.index(point)] = [leaf._replace(name=stem + axis) for leaf, axis in named]
    return found


def _choose(table: LazyTable, request: Request) -> list[Leaf]:
    names, point = table.schema.names, point_column(table.schema)
    if not request.columns:
        check_width(len(names), table.name)
    groups = all_leaves(table)
    if wanted := request.columns or table.default:
        inner = [leaf for group in groups for leaf in group if leaf.key is not None]
        groups += [[leaf] for leaf in inner]
        return [leaf for i in find(wanted, names + [x.name for x in inner]) for leaf in groups[i]]
    if point in names:
        if len(axes := groups[names.index(point)]) < 2:
            raise InputError(
                f"The geometries in column {point!r} of {table.name} are not points: "
                "take their centroids, or choose other `columns`."
            )
        return axes[:3]
    chosen = [i for i, group in enumerate(groups) if any(is_number(leaf.kind) for leaf in group)]
    chosen = [i for i in chosen if names[i] not in table.unwanted] or chosen
    is_whole = chosen[:1] == [0] and pa.types.is_integer(table.schema[0].type)
    if chosen[1:] and is_whole and is_index(names, lambda: table.head(names[:1])[0].to_pylist()):
        del chosen[0]
    return [leaf for i in settle(chosen, names) for leaf in groups[i] if is_number(leaf.kind)]


def _check(table: LazyTable, leaves: Sequence[Leaf]) -> set[pa.DataType]:
    """Refuse a file that lacks the features, and return their types."""
    kinds = set()
    for leaf in leaves:
        if (place := table.schema.get_field_index(leaf.column)) < 0:
            raise InputError(
                f"{table.name} has no single column {leaf.column!r}: "
                "choose `columns` that all files have."
            )
        kind = table.schema[place].type if leaf.key is None else leaf.kind
        if not (is_number(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind)):
            raise not_numbers(leaf.name, kind)
        kinds.add(kind)
    return kinds


def _read_parts(name: str, parts: Sequence[Part], leaves: Sequence[Leaf]) -> np.ndarray:
    values, filled = np.empty((sum(part.rows for part in parts), len(leaves))), 0
    columns = list(dict.fromkeys(leaf.column for leaf in leaves))
    for batch in (batch for part in parts for batch in part.batches(columns)):
        room = values[filled : filled + len(batch)]
        room[:], filled = leaf_values(batch[: len(room)], leaves), filled + len(batch)
    if filled != len(values):
        raise InputError(f"{name} is cut short, or has changed since it was opened.")
    return values
