"""Read Parquet files."""

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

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


class _Run(NamedTuple):
    """Rows ``start`` to ``stop`` of one row group."""

    group: int
    start: int
    stop: int


@contextmanager
def _parquet(file: File) -> Iterator[pq.ParquetFile]:
    with understood(file, "Parquet"), file.seekable() as stream:
        yield pq.ParquetFile(
            stream, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
        )


def open_table(file: File, request: Request) -> LazyTable:
    with _parquet(file) as parquet:
        schema, groups = parquet.schema_arrow, range(parquet.num_row_groups)
        sizes = [parquet.metadata.row_group(i).num_rows for i in groups]
    return without_index(LazyTable(file.name, schema, partial(_cut, file, sizes)))


def _cut(file: File, sizes: Sequence[int], most: int) -> list[Part]:
    runs = []
    for group, size in enumerate(sizes):
        edges = np.cumsum([0, *even_out([size], most * _BLOCKS_PER_RUN)]).tolist()
        runs += [_Run(group, a, b) for a, b in itertools.pairwise(edges) if b > a]
    blocks = zip(*gather(runs, [run.stop - run.start for run in runs], most), strict=True)
    return [Part(rows, partial(_batches, file, block)) for block, rows in blocks if rows]


def _batches(file: File, runs: Sequence[_Run], names: Sequence[str]) -> Iterator[pa.RecordBatch]:
    size = min(65_536, block_rows(len(names)))
    with _parquet(file) as parquet:
        for run in runs:
            row = 0
            for batch in parquet.iter_batches(size, [run.group], names, use_threads=False):
                if row + len(batch) > run.start:
                    yield batch[max(0, run.start - row) : run.stop - row]
                if (row := row + len(batch)) >= run.stop:
                    break
