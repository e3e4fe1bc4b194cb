"""From a result to one file: its rows, alone or beside the input's own, or its small tables."""

import hashlib
import io
import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any, cast

import pyarrow as pa
import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.storage.files import replacing
from dlsddr.io.storage.stores import Options, Target, redact
from dlsddr.io.stored import meshes, tables
from dlsddr.io.stored.geojson import write_geojson
from dlsddr.io.stored.geopackage import write_geopackage
from dlsddr.io.stored.result import open_result, store_behind
from dlsddr.io.stored.spreadsheets import SUFFIXES, write_csv, write_parquet
from dlsddr.io.table.lazy import LazyTable
from dlsddr.jobs import guards
from dlsddr.jobs.inputs import checksum_of, refuse_unknown, reopen_input, require_checksum
from dlsddr.jobs.joining import batches_of, beside

_SMALL_TABLES = {"clusters": tables.cluster_table, "filaments": tables.filament_table}


def export(
    result: Target | xr.Dataset,
    file: str | os.PathLike[str],
    *,
    table: str | None = None,
    join: Any = None,
    storage_options: Options = None,
    **options: Any,
) -> None:
    """Write a result as a table, a map or a mesh, by the suffix of ``file``.

    CSV and Parquet hold a table. GeoJSON and GraphML hold curves, PLY holds sheets, and VTK either.
    A GeoPackage holds those, or the clusters' modes and outlines, with the columns of `describe`
    that need no input, and in the input's coordinate reference system.
    The rows pass through this process a batch at a time. Any file that is there is replaced only
    once the new one is whole, and never if it is the job's input.

    Parameters
    ----------
    result : path, URL, Zarr store or xarray.Dataset
        What `cluster` or `ridge` wrote, or returned.
    file : path or URL
    table : {"rows", "clusters", "filaments"}, optional
        One row for each input row (the default), for each cluster, or for each vertex.
    join : path, URL, array or table, optional
        The job's input, whose own columns go before the answers, unchanged. It is checked first.
    storage_options : dict, optional
        For the file system of each URL.
    **options
        How to read ``join``, as for `cluster`. By default as the job did.

    Raises
    ------
    InputError
        If the result is partial or lacks the table, or if ``join`` is not its input.

    Examples
    --------
    >>> import dlsddr, tempfile, zarr
    >>> import pandas as pd
    >>> X = pd.DataFrame(dlsddr.datasets.three_blobs(600, random_state=0)[0], columns=["x", "y"])
    >>> result = dlsddr.cluster(X, zarr.storage.MemoryStore())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dlsddr.export(result, f"{folder}/labels.csv", join=X)
    ...     list(pd.read_csv(f"{folder}/labels.csv"))
    ['x', 'y', 'label', 'membership', 'status', 'outlier_score']
    """
    suffix = suffix_of(file)
    is_map = suffix in (".geojson", ".json", ".gpkg", *meshes.FORMATS)
    if not is_map and suffix not in SUFFIXES:
        raise InputError(
            f"{redact(file)} must end in .csv, .parquet, .gpkg, .geojson, .json, .ply, .vtk "
            "or .graphml."
        )
    if table not in (None, "rows", *_SMALL_TABLES) or (is_map and table in ("rows", "clusters")):
        raise InputError(
            f"table cannot be {table!r}: it is 'rows', 'clusters' or 'filaments', "
            "and for a file of curves only the last."
        )
    if join is not None and (is_map or table in _SMALL_TABLES):
        raise InputError("Only the table of rows can be joined to the input: leave out join.")
    refuse_unknown("export", options)
    store = store_behind(result) if isinstance(result, xr.Dataset) else result
    opened = open_result(store, storage_options=storage_options, on_grid=False)
    guards.require_not_its_input(file, storage_options, opened.attrs["dlsddr"])
    if table == "filaments" and "sheet" in opened.sizes:
        raise InputError("This result has sheets, and no curves: leave out table.")
    if suffix == ".gpkg":
        if table and "filament" not in opened.sizes:
            raise InputError("This result has no curves: leave out table.")
        write_geopackage(opened, file, storage_options)
        return
    if suffix in meshes.FORMATS:
        with replacing(file, storage_options) as stream:
            meshes.write_mesh(opened, suffix, stream)
        return
    if is_map:
        write_geojson(opened, file, storage_options=storage_options)
        return
    if table in _SMALL_TABLES:
        write_batches(file, iter([_SMALL_TABLES[table](opened)]), storage_options)
        return
    own = None
    if join is not None:
        own_options = options.get("input_storage_options") or storage_options
        guards.require_not_the_input(file, storage_options, join, own_options)
        header = opened.attrs["dlsddr"]
        inputs = reopen_input(header, join, options, storage_options, joins=True)
        require_checksum(header, inputs, checksum_of(inputs, header["block_rows"]))
        own = inputs.all_columns()
    write_rows(opened, file, own, storage_options)


def suffix_of(file: Any) -> str:
    return (
        os.path.splitext(os.fspath(file))[1].lower() if isinstance(file, str | os.PathLike) else ""
    )


def write_rows(
    result: xr.Dataset, file: Any, own: LazyTable | None, storage_options: Options
) -> str:
    """Return the digest of the file."""
    return write_batches(file, _rows(result, file, own), storage_options)


def digest_of_rows(result: xr.Dataset, file: Any, own: LazyTable) -> str:
    """Return what `write_rows` would, and write nothing."""
    return _encode(file, _rows(result, file, own), None)


def _rows(result: xr.Dataset, file: Any, own: LazyTable | None) -> Iterator[pa.RecordBatch]:
    answers = tables.row_batches(result)
    if not own:
        return answers
    return beside(batches_of(own, suffix_of(file) == ".parquet"), answers, len(own.added))


def require_writable_table(file: Any, own: LazyTable, storage_options: Options) -> None:
    """Try the file's place, and the first rows of the input, before any work is done."""
    with suppress(StopIteration), replacing(file, storage_options):
        raise StopIteration  # which leaves no file
    rows = itertools.islice(batches_of(own, is_typed=False), 1)
    _encode(file, (batch[:1000] for batch in rows), None)


def write_batches(file: Any, batches: Iterator[pa.RecordBatch], storage_options: Options) -> str:
    with replacing(file, storage_options) as stream:
        return _encode(file, batches, stream)


def _encode(file: Any, batches: Iterator[pa.RecordBatch], stream: IO[bytes] | None) -> str:
    write, sink = write_csv if suffix_of(file) == ".csv" else write_parquet, _Digesting(stream)
    try:
        first = next(batches)
        write(cast(IO[bytes], sink), first.schema, itertools.chain([first], batches))
    except pa.ArrowException as error:
        if isinstance(error, OSError | MemoryError):
            raise
        raise InputError(
            f"The input's columns cannot be written to {redact(file)} ({str(error)[:200]}): "
            "choose the other format, or write the result to a Zarr store."
        ) from None
    return sink.digest.hexdigest()


class _Digesting(io.RawIOBase):
    def __init__(self, stream: IO[bytes] | None) -> None:
        self._stream, self.digest = stream, hashlib.sha256()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self.digest.update(data)
        if self._stream:
            self._stream.write(data)
        return len(data)
