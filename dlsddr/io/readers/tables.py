"""What all typed tables share: choosing the features, and reading them as one lazy array."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import compress

import dask.array as da
import numpy as np
import pyarrow as pa

from dlsddr.errors import InputError
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.blocks import as_points, block_rows, from_readers, gather, read_name
from dlsddr.io.table.columns import check_width, feature_names, find, listing, not_numbers, settle
from dlsddr.io.table.geoparquet import declared_crs, joined_metadata, require_one_crs
from dlsddr.io.table.lazy import LazyTable, Part
from dlsddr.io.table.leaves import Leaf, is_number, leaf_values, leaves_of, point_column
from dlsddr.io.table.on_workers import arrow_blocks
from dlsddr.io.table.times import common_kind, is_text, kind_of_text, kind_of_type

OpenTable = Callable[[File, Request], LazyTable]


def read_files(open_table: OpenTable, files: Sequence[File], request: Request) -> Opened:
    """Open files as one table, in the order given."""
    with ThreadPoolExecutor(16) as pool:  # On an object store the time goes in waiting.
        return read_tables(list(pool.map(lambda file: open_table(file, request), files)), request)


def read_tables(tables: Sequence[LazyTable], request: Request) -> Opened:
    tables = [table for table in tables if table.cut(2**20)] or tables[:1]
    whole = join_tables(tables)
    leaves = _choose(whole, request, tables[0].schema.names)
    check_width(len(leaves), whole.name)
    leaves = [leaf._replace(time=_time_of(tables, leaf)) for leaf in leaves]
    require_one_crs(tables, {leaf.column for leaf in leaves if leaf.key is not None})
    kinds = {kind for table in tables for kind in _check(table, leaves)}
    parts = whole.cut(most := block_rows(len(leaves)))
    blocks, lengths = gather(parts, [part.rows for part in parts], most)
    narrow = {frozenset([pa.float32()]): "f4", frozenset([pa.float16()]): "f2"}
    dtype = np.dtype(narrow.get(frozenset(kinds), "f8"))
    readers = [partial(_read_parts, whole.name, whole.withheld, b, leaves, dtype) for b in blocks]
    values = from_readers(readers, lengths, len(leaves), read_name(), dtype)
    names = feature_names(range(len(leaves)), [leaf.name for leaf in leaves])
    times = {name: leaf.time for name, leaf in zip(names, leaves, strict=True) if leaf.time}
    return Opened(as_points(values, names), table=whole, crs=_crs_of(tables, leaves), times=times)


def _time_of(tables: Sequence[LazyTable], leaf: Leaf) -> str | None:
    """Return its kind, if it holds dates or durations. Text is judged by its first rows."""
    if leaf.key is not None or is_number(leaf.kind):
        return None
    own = [table for table in tables if table.schema.get_field_index(leaf.column) >= 0]
    types = {table.schema.field(leaf.column).type: table for table in own[::-1]}
    kinds = {
        kind_of_text(table.head([leaf.column])[0]) if is_text(kind) else kind_of_type(kind)
        for kind, table in types.items()
        if not pa.types.is_null(kind)
    }
    return common_kind(leaf.name, kinds) if any(kinds) else None


def _crs_of(tables: Sequence[LazyTable], leaves: Sequence[Leaf]) -> str | None:
    """Return the system that all files declare, if the features begin with its two axes."""
    first, columns = tables[0], [leaf.column for leaf in leaves[:2]]
    if columns == list(first.default[:2]) and len({table.crs for table in tables}) == 1:
        return first.crs
    if [leaf.key for leaf in leaves[:2]] in ([0, 1], ["x", "y"]) and columns[0] == columns[1]:
        return declared_crs(first.schema, columns[0])
    return None


def join_tables(tables: Sequence[LazyTable]) -> LazyTable:
    """The columns of all tables, each of a type that holds it in all."""
    schema = tables[0].schema
    for other in (table.schema for table in tables[1:] if not table.schema.equals(schema)):
        theirs = {field.name: field for field in other}
        fields = [_wider(field, theirs.pop(field.name, None)) for field in schema]
        schema = pa.schema(fields + [_wider(f, None) for f in theirs.values()], schema.metadata)
    if metadata := joined_metadata([table.schema for table in tables]):
        schema = schema.with_metadata(metadata)

    def cut(most: int) -> list[Part]:
        return [
            Part(part.rows, partial(_own_batches, part, frozenset(table.schema.names)))
            for table in tables
            for part in table.cut(most)
        ]

    def lazy(names: Sequence[str]) -> da.Array:
        if lacking := [t.name for t in tables if not set(names) <= set(t.schema.names)]:
            raise InputError(f"{lacking[0]} lacks {listing(names)}: choose what all files have.")
        return da.concatenate([arrow_blocks(table, names) for table in tables])

    rows = [(table.name, partial(_count_rows, table)) for table in tables]
    return tables[0]._replace(schema=schema, cut=cut, lazy=tables[0].lazy and lazy, file_rows=rows)


def _count_rows(table: LazyTable) -> int:
    return sum(part.rows for part in table.cut(2**20))


def _own_batches(part: Part, own: frozenset[str], names: Sequence[str]) -> Iterator[pa.RecordBatch]:
    return part.batches([name for name in names if name in own])


def _wider(field: pa.Field, other: pa.Field | None) -> pa.Field:
    if other is None:
        return field.with_nullable(True)
    try:
        schemas = [pa.schema([field]), pa.schema([other])]
        return pa.unify_schemas(schemas, promote_options="permissive")[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.field(field.name, pa.large_string())  # It is refused if it is chosen.


def _all_leaves(table: LazyTable, names: Sequence[str]) -> list[list[Leaf]]:
    """Return the leaves of each column. A point's go by their axes, if no column does."""
    point = point_column(table.schema)
    found = [
        leaves_of(field, lambda name=field.name: table.head([name])[name], field.name == point)  # type: ignore[misc]
        for field in list(table.schema)[: len(names)]
    ]
    if point in names and len(leaves := found[names.index(point)]) > 1:
        kind = table.schema.field(point).type
        is_measured = "xym" in str(getattr(kind, "storage_type", kind))
        axes = ("xym" if is_measured else "xyzm") if leaves[0].key == 0 else [x.key for x in leaves]
        is_taken = {str(axis).lower() for axis in axes} & {name.lower() for name in names} - {"m"}
        stem, named = f"{point}." * bool(is_taken), zip(leaves, axes, strict=False)
        found[names.index(point)] = [leaf._replace(name=f"{stem}{axis}") for leaf, axis in named]
    return found


def _choose(table: LazyTable, request: Request, names: list[str]) -> list[Leaf]:
    """``names`` are those of the first file's columns."""
    point, groups = point_column(table.schema), _all_leaves(table, names)
    if wanted := request.columns or table.default:
        inner = [leaf for group in groups for leaf in group if leaf.key is not None]
        groups += [[leaf] for leaf in inner]
        return [leaf for i in find(wanted, names + [x.name for x in inner]) for leaf in groups[i]]
    if point in names:
        axes = [x for x in groups[names.index(point)] if x.name.rpartition(".")[2].lower() != "m"]
        if len(axes) < 2:
            raise InputError(
                f"The geometries in column {point!r} of {table.name} are not points: "
                "take their centroids, or choose other `columns`."
            )
        return axes[:3]
    chosen = [i for i, group in enumerate(groups) if any(is_number(leaf.kind) for leaf in group)]
    chosen = [i for i in chosen if names[i] not in table.unwanted] or chosen
    check_width(sum(len(groups[i]) for i in chosen), table.name)
    empty = _empty_columns(table, {names[i] for i in chosen if groups[i][0].key is None})
    chosen = [i for i in chosen if names[i] not in empty] or chosen
    is_whole = chosen[:1] == [0] and pa.types.is_integer(table.schema[0].type)
    chosen = settle(
        chosen, names, (lambda: table.head(names[:1])[0].to_pylist()) if is_whole else None
    )
    return [leaf for i in chosen for leaf in groups[i] if is_number(leaf.kind)]


def _empty_columns(table: LazyTable, names: set[str]) -> set[str]:
    """Read on only until each has shown a value. Most do in the first row."""
    names = {name for name in names - table.filled if table.schema.get_field_index(name) >= 0}
    for part in table.cut(2**16) if names else ():
        for batch in part.batches(sorted(names)):
            leaves = [Leaf(name, name, pa.float64()) for name in batch.schema.names]
            has_value = np.isfinite(leaf_values(batch, leaves)).any(axis=0)
            if not (names := names - set(compress(batch.schema.names, has_value))):
                return names
    return names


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
        if not (
            leaf.time or is_number(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind)
        ):
            raise not_numbers(leaf.name, kind)
        kinds.add(kind)
    return kinds


def _read_parts(
    name: str, withheld: str | None, parts: Sequence[Part], leaves: Sequence[Leaf], dtype: np.dtype
) -> np.ndarray:
    values, filled = np.empty((sum(part.rows for part in parts), len(leaves)), dtype), 0
    columns = list(
        dict.fromkeys([leaf.column for leaf in leaves] + ([withheld] if withheld else []))
    )
    for batch in (batch for part in parts for batch in part.batches(columns)):
        room = values[filled : filled + len(batch)]
        room[:], filled = leaf_values(batch[: len(room)], leaves, dtype), filled + len(batch)
        if withheld:
            room[batch[withheld][: len(room)].to_numpy() > 0] = np.nan
    if filled != len(values):
        raise InputError(f"{name} is cut short, or has changed since it was opened.")
    return values
