"""Read lidar's LAS and LAZ in ranges of points, with laspy."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from dlsddr.io.readers.content import cut_short, library, understood
from dlsddr.io.readers.request import Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.lazy import LazyTable, ranged_table, to_batch

_AXES = ["x", "y", "z"]
# GeoTIFF's keys for a coordinate system, and those of their values that are codes.
_PROJECTED_KEY, _GEOGRAPHIC_KEY, _EPSG_CODES = 3072, 2048, range(1024, 32767)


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
        chunks = _varying_chunks(file, header) if header.are_points_compressed else None
    others = [name for name in header.point_format.dimension_names if name not in ("X", "Y", "Z")]
    read, size = partial(_read, file, chunks), header.point_format.size
    table = ranged_table(file.name, header.point_count, read, _AXES + others, size, _AXES)
    return table._replace(withheld="withheld", crs=_crs_of(header))


def _crs_of(header: Any) -> str | None:
    for record in header.vlrs.get("WktCoordinateSystemVlr"):
        return record.string.strip("\0") or None
    keys = {k.id: k.value_offset for r in header.vlrs.get("GeoKeyDirectoryVlr") for k in r.geo_keys}
    code = keys.get(_PROJECTED_KEY, keys.get(_GEOGRAPHIC_KEY))
    return f"EPSG:{code}" if code in _EPSG_CODES else None


def _varying_chunks(file: File, header: Any) -> np.ndarray | None:
    """Return the first row and byte (chunks + 1, 2) of each chunk, if their sizes vary as in COPC.

    lazrs cannot seek among those, so they are decoded whole.
    """
    lazrs = library("lazrs", file, "LAZ")
    layout = lazrs.LazVlr(header.vlrs.get("LasZipVlr")[0].record_data)
    if not layout.uses_variable_size_chunks():
        return None
    with file.seekable() as stream:
        stream.seek(header.offset_to_point_data)
        sizes = lazrs.read_chunk_table(stream, layout)
    return np.cumsum([(0, header.offset_to_point_data + 8), *sizes], axis=0)


def _read(
    file: File, chunks: np.ndarray | None, start: int, stop: int, names: Sequence[str]
) -> pa.RecordBatch:
    with _reader(file) as reader:
        header = reader.header
        if chunks is None or start == stop:
            if start:
                reader.seek(start)
            points = reader.read_points(stop - start)
        else:
            points = _decode(file, header, chunks, start, stop)
        if len(points) != stop - start:
            raise cut_short(file.name)
        columns = {name: np.asarray(points[name]) for name in names}
        for record in header.vlrs.get("ExtraBytesVlr"):
            for extra in record.extra_bytes_structs:
                if (name := extra.format_name()) in columns and extra.no_data is not None:
                    columns[name] = np.ma.array(
                        columns[name], mask=points.array[name] == extra.no_data
                    )
        return to_batch(columns)


def _decode(file: File, header: Any, chunks: np.ndarray, start: int, stop: int) -> Any:
    laspy, lazrs = (library(name, file, "LAZ") for name in ("laspy", "lazrs"))
    first, last = np.searchsorted(chunks[:, 0], [start + 1, stop])
    edges, layout = chunks[first - 1 : last + 1], header.vlrs.get("LasZipVlr")[0].record_data
    rows = np.empty(edges[-1, 0] - edges[0, 0], header.point_format.dtype())
    sizes = list(map(tuple, np.diff(edges, axis=0).tolist()))
    data = file.part(*edges[[0, -1], 1].tolist())
    lazrs.decompress_points_with_chunk_table(data, layout, rows.view(np.uint8), sizes)
    own = rows[start - edges[0, 0] : stop - edges[0, 0]]
    return laspy.ScaleAwarePointRecord(own, header.point_format, header.scales, header.offsets)
