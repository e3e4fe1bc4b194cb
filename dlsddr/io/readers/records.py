"""Read rows of one fixed size that follow each other in a file."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from dlsddr.io.readers.content import cut_short
from dlsddr.io.table.lazy import LazyTable, ranged_table, to_batch

ReadPart = Callable[[int, int], bytes]


def record_table(
    name: str, part: ReadPart, offset: int, rows: int, dtype: np.dtype, default: Sequence[str] = ()
) -> LazyTable:
    read = partial(_read, name, part, offset, dtype)
    return ranged_table(name, rows, read, dtype.names or (), dtype.itemsize, default)


def row_bytes(name: str, part: ReadPart, offset: int, size: int, start: int, stop: int) -> bytes:
    data = part(offset + start * size, offset + stop * size) if stop > start else b""
    if len(data) != (stop - start) * size:
        raise cut_short(name)
    return data


def _read(
    name: str,
    part: ReadPart,
    offset: int,
    dtype: np.dtype,
    start: int,
    stop: int,
    names: Sequence[str],
) -> pa.RecordBatch:
    records = np.frombuffer(row_bytes(name, part, offset, dtype.itemsize, start, stop), dtype)
    return to_batch({field: records[field] for field in names})
