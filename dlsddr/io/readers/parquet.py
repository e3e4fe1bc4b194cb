"""Read Parquet files."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from dlsddr.io.readers.arrow import without_index
from dlsddr.io.readers.content import understood
from dlsddr.io.readers.request import Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.blocks import block_rows, even_out, gather
from dlsddr.io.table.lazy import LazyTable, Part

# A row group can only be read from its start, so a huge one is read in long runs, not by block.
_BLOCKS_PER_RUN = 8
_LEAST_BUFFER, _ALL_BUFFERS = 2**20, 2**26  # bytes, of one column and of all


class _Run(NamedTuple):
    """Rows ``start`` to ``stop`` of one row group."""

    group: int
    start: int
    stop: int


@contextmanager
def _parquet(file: File, length: int, buffer: int = _LEAST_BUFFER) -> Iterator[pq.ParquetFile]:
    with understood(file, "Parquet"), file.seekable(length) as stream:
        yield pq.ParquetFile(
            stream, buffer_size=buffer, pre_buffer=False, page_checksum_verification=True
        )


def open_table(file: File, request: Request) -> LazyTable:
    with _parquet(file, length := file.size()) as parquet:
        groups = list(map(parquet.metadata.row_group, range(parquet.num_row_groups)))
        cut = partial(_cut, file, length, [group.num_rows for group in groups])
        filled = frozenset(_with_numbers(groups[0]) if groups else ())
        return without_index(LazyTable(file.name, parquet.schema_arrow, cut, filled=filled))


def _with_numbers(group: Any) -> Iterator[str]:
    for column in map(group.column, range(group.num_columns)):
        known = column.statistics
        is_number = column.physical_type in ("INT32", "INT64", "FLOAT", "DOUBLE")
        if is_number and known is not None and known.has_min_max and math.isfinite(known.min_raw):
            yield column.path_in_schema


def _cut(file: File, length: int, sizes: Sequence[int], most: int) -> list[Part]:
    runs = []
    for group, size in enumerate(sizes):
        edges = np.cumsum([0, *even_out([size], most * _BLOCKS_PER_RUN)]).tolist()
        runs += [_Run(group, a, b) for a, b in itertools.pairwise(edges) if b > a]
    blocks = zip(*gather(runs, [run.stop - run.start for run in runs], most), strict=True)
    return [
        Part(rows, partial(_batches, file, length, most, block)) for block, rows in blocks if rows
    ]


def _batches(
    file: File, length: int, most: int, runs: Sequence[_Run], names: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    size = min(65_536, block_rows(len(names)))
    # Each refill is a request, so a remote column's buffer holds all the rows that are wanted.
    buffer = 0 if file.is_local else min(10 * most, _ALL_BUFFERS // max(len(names), 1))
    with _parquet(file, length, max(buffer, _LEAST_BUFFER)) as parquet:
        for run in runs:
            row = 0
            for batch in parquet.iter_batches(size, [run.group], names, use_threads=False):
                if row + len(batch) > run.start:
                    yield batch[max(0, run.start - row) : run.stop - row]
                if (row := row + len(batch)) >= run.stop:
                    break
