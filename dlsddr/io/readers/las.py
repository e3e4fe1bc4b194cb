"""Read lidar's LAS and LAZ in ranges of points, with laspy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dlsddr.io.readers.content import library, understood
from dlsddr.io.readers.request import Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.lazy import LazyTable, ranged_table, to_batch

_AXES = ["x", "y", "z"]


@contextmanager
def _reader(file: File) -> Iterator[Any]:
    laspy = library("laspy", file, "LAS")
    # One thread, as Dask owns the cores.
    options = {"laz_backend": laspy.LazBackend.Lazrs, "read_evlrs": False}
    with understood(file, "LAS"), file.seekable() as raw, laspy.open(raw, **options) as reader:
        if reader.header.are_points_compressed:
            library("lazrs", file, "LAZ")
        yield reader


def open_table(file: File, request: Request) -> LazyTable:
    with _reader(file) as reader:
        header = reader.header
    others = [name for name in header.point_format.dimension_names if name not in ("X", "Y", "Z")]
    schema, read = _read(file, 0, 0, _AXES + others).schema, partial(_read, file)
    return ranged_table(
        file.name, schema, header.point_count, read, header.point_format.size, _AXES
    )


def _read(file: File, start: int, stop: int, names: Sequence[str]) -> pa.RecordBatch:
    with _reader(file) as reader:
        if start:
            reader.seek(start)
        points = reader.read_points(stop - start)
        return to_batch({name: np.asarray(points[name]) for name in names})
