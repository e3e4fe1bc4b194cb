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
from dlsddr.io.stored.result import open_result, store_behind
from dlsddr.io.stored.spreadsheets import SUFFIXES, write_csv, write_parquet
from dlsddr.io.table.lazy import LazyTable
from dlsddr.jobs import guards
from dlsddr.jobs.inputs import READER_OPTIONS, checksum_of, open_inputs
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
    is_map = suffix in (".geojson", ".json", *meshes.FORMATS)
    if not is_map and suffix not in SUFFIXES:
        raise InputError(
            f"{redact(file)} must end in .csv, .parquet, .geojson, .json, .ply, .vtk or .graphml."
        )
    if table not in (None, "rows", *_SMALL_TABLES) or (is_map and table in ("rows", "clusters")):
        raise InputError(
            f"table cannot be {table!r}: it is 'rows', 'clusters' or 'filaments', "
            "and for a file of curves only the last."
        )
    if join is not None and (is_map or table in _SMALL_TABLES):
        raise InputError("Only the table of rows can be joined to the input: leave out join.")
    if unknown := sorted(set(options) - {*READER_OPTIONS, "weights", "input_storage_options"}):
        raise TypeError(f"export() got an unexpected keyword argument {unknown[0]!r}")
    store = store_behind(result) if isinstance(result, xr.Dataset) else result
    opened = open_result(store, storage_options=storage_options, on_grid=False)
    guards.require_not_its_input(file, storage_options, opened.attrs["dlsddr"])
    if table == "filaments" and "sheet" in opened.sizes:
        raise InputError("This result has sheets, and no curves: leave out table.")
    if suffix in meshes.FORMATS:
        with replacing(file, storage_options) as stream:
            meshes.write_mesh(opened, suffix, stream)
        return
    if is_map:
        write_geojson(opened, file, storage_options=storage_options)
        return
    if table in _SMALL_TABLES:
        _write(file, iter([_SMALL_TABLES[table](opened)]), storage_options)
        return
    own = None
    if join is not None:
        reading = {"storage_options": options.pop("input_storage_options", None) or storage_options}
        guards.require_not_the_input(file, storage_options, join, reading["storage_options"])
        own = _checked_input(opened.attrs["dlsddr"], join, reading | options)
    write_rows(opened, file, own, storage_options)


def suffix_of(file: Any) -> str:
    return (
        os.path.splitext(os.fspath(file))[1].lower() if isinstance(file, str | os.PathLike) else ""
    )


def _checked_input(header: dict[str, Any], source: Any, given: dict[str, Any]) -> LazyTable:
    reading = header.get("reading", {}) | given
    weights = reading.pop("weights", header["weights"])
    if isinstance(weights, str) and weights == "an array":
        raise InputError(
            "The job had an array of weights, which its checksum covers: give it as `weights`."
        )
    inputs = open_inputs(source, weights, reading, joins=True)
    if inputs.features != header["features"] and set(inputs.features) >= set(header["features"]):
        inputs = inputs.select([inputs.features.index(name) for name in header["features"]])
    problem = None
    if inputs.points.shape != (header["rows"], len(header["features"])):
        stored = header["rows"], len(header["features"])
        problem = f"{inputs.points.shape} rows and features, not {stored}"
    elif checksum_of(inputs, header["block_rows"]) != header["checksum"]:
        problem = "other values, or another order"
    if problem:
        raise InputError(
            f"{inputs.name} is not the job's input, {header['source']}, as it has {problem}: "
            "give that one, with the options that the job had."
        )
    return inputs.all_columns()


def write_rows(
    result: xr.Dataset, file: Any, own: LazyTable | None, storage_options: Options
) -> str:
    """Return the digest of the file."""
    return _write(file, _rows(result, file, own), storage_options)


def digest_of_rows(result: xr.Dataset, file: Any, own: LazyTable) -> str:
    """Return what `write_rows` would, and write nothing."""
    return _encode(file, _rows(result, file, own), None)


def _rows(result: xr.Dataset, file: Any, own: LazyTable | None) -> Iterator[pa.RecordBatch]:
    answers = tables.row_batches(result)
    return beside(batches_of(own, suffix_of(file) == ".parquet"), answers) if own else answers


def require_writable_table(file: Any, own: LazyTable, storage_options: Options) -> None:
    """Try the file's place, and the first rows of the input, before any work is done."""
    with suppress(StopIteration), replacing(file, storage_options):
        raise StopIteration  # which leaves no file
    rows = itertools.islice(batches_of(own, is_typed=False), 1)
    _encode(file, (batch[:1000] for batch in rows), None)


def _write(file: Any, batches: Iterator[pa.RecordBatch], storage_options: Options) -> str:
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
