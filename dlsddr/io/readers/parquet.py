"""Read Parquet files."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dlsddr.errors import InputError
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.storage.files import File
from dlsddr.io.storage.stores import redact
from dlsddr.io.table.blocks import as_points, block_rows, even_out, from_readers, gather, read_name
from dlsddr.io.table.columns import (
    feature_names,
    find,
    has_index_name,
    not_numbers,
    settle,
)

# A row group can only be read from its start, so a huge one is read in long runs, not by block.
_BLOCKS_PER_RUN = 8


@dataclass(frozen=True)
class _Run:
    """Rows ``start`` to ``stop`` of one row group."""

    file: File
    group: int
    start: int
    stop: int


@contextmanager
def _parquet(file: File) -> Iterator[pq.ParquetFile]:
    with file.open() as stream:
        try:
            yield pq.ParquetFile(
                stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
        except (pa.ArrowException, OSError) as error:
            if type(error) not in (OSError, pa.ArrowInvalid) or getattr(error, "errno", None):
                raise
            reason = " ".join(redact(error).split()).rstrip(".")
            raise InputError(f"{file.name} cannot be read as Parquet: {reason}.") from None


def read(files: Sequence[File], request: Request) -> Opened:
    """Open Parquet files as one table, in the order given."""
    with ThreadPoolExecutor(16) as pool:  # On an object store the time goes in waiting.
        footers = list(pool.map(_footer, files))
    schema = next((schema for schema, sizes, _ in footers if sum(sizes)), footers[0][0])
    if request.columns is not None:
        chosen = find(request.columns, schema.names)
    else:
        filled = set().union(*(names for _, _, names in footers))
        chosen = settle(_numeric_fields(schema, filled), schema.names)
    names = [schema.names[i] for i in chosen]
    most = block_rows(len(names))
    runs = []
    for file, (own, sizes, _) in zip(files, footers, strict=True):
        if sum(sizes):
            _check_fields(file, own, names)
        for group, size in enumerate(sizes):
            edges = np.cumsum([0, *even_out([size], most * _BLOCKS_PER_RUN)]).tolist()
            runs += [_Run(file, group, a, b) for a, b in itertools.pairwise(edges) if b > a]
    blocks, lengths = gather(runs, [run.stop - run.start for run in runs], most)
    readers = [
        functools.partial(files[0].patiently, functools.partial(_read_runs, block, names))
        for block in blocks
    ]
    values = from_readers(readers, lengths, len(names), read_name())
    if all(
        own.field(n).type == pa.float32() for own, sizes, _ in footers if sum(sizes) for n in names
    ):
        values = values.astype("f4")
    return Opened(as_points(values, feature_names(chosen, schema.names)))


def _footer(file: File) -> tuple[pa.Schema, list[int], set[str]]:
    """Return a file's schema, the sizes of its row groups, and the columns that are not empty."""
    with _parquet(file) as parquet:
        groups = [parquet.metadata.row_group(i) for i in range(parquet.num_row_groups)]
        filled = set()
        for i in range(parquet.metadata.num_columns):
            for group in groups:
                counts = group.column(i).statistics
                if counts is None or counts.null_count != group.num_rows:
                    filled.add(group.column(i).path_in_schema)
                    break
        return parquet.schema_arrow, [group.num_rows for group in groups], filled


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def _numeric_fields(schema: pa.Schema, filled: set[str]) -> list[int]:
    index = (schema.pandas_metadata or {}).get("index_columns", [])
    chosen = [
        i
        for i, field in enumerate(schema)
        if _is_number(field.type)
        and field.name not in index
        and (field.name in filled or not filled)
    ]
    if chosen[1:] and has_index_name(schema.names[0]) and pa.types.is_integer(schema.types[0]):
        return [i for i in chosen if i]
    return chosen


def _check_fields(file: File, schema: pa.Schema, names: Sequence[str]) -> None:
    for name in names:
        if schema.names.count(name) != 1:
            raise InputError(
                f"{file.name} has no single column {name!r}: choose `columns` that all files have."
            )
        kind = schema.field(name).type
        if not (_is_number(kind) or pa.types.is_boolean(kind) or pa.types.is_null(kind)):
            raise not_numbers(name, kind)


def _read_runs(runs: Sequence[_Run], names: Sequence[str]) -> np.ndarray:
    values = np.empty((sum(run.stop - run.start for run in runs), len(names)))
    filled = 0
    for file, own_runs in itertools.groupby(runs, lambda run: run.file):
        with _parquet(file) as parquet:
            for run in own_runs:
                for batch in _batches(parquet, run, names):
                    for i, name in enumerate(names):
                        column = batch[name].cast(pa.float64(), safe=False)
                        values[filled : filled + len(batch), i] = column.to_numpy(False)
                    filled += len(batch)
    if filled != len(values):
        raise InputError(f"{runs[0].file.name} has changed since it was opened.")
    return values


def _batches(parquet: pq.ParquetFile, run: _Run, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
    row = 0
    size = min(65_536, block_rows(len(names)))
    for batch in parquet.iter_batches(size, [run.group], names, use_threads=False):
        if row + len(batch) > run.start:
            yield batch[max(0, run.start - row) : run.stop - row]
        row += len(batch)
        if row >= run.stop:
            return
