"""From a result to one file: its rows, alone or beside the input's own, or its small tables."""

import itertools
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import pyarrow as pa
import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.readers.points import open_source
from dlsddr.io.storage.files import replacing
from dlsddr.io.storage.stores import Options, Target, explained, redact
from dlsddr.io.stored import tables
from dlsddr.io.stored.geojson import write_geojson
from dlsddr.io.stored.result import open_result, store_behind
from dlsddr.io.stored.sheets import SUFFIXES, write_csv, write_parquet
from dlsddr.io.table.cells import lossless_schema, with_types
from dlsddr.io.table.lazy import LazyTable, ranged_table, to_batch
from dlsddr.jobs import guards
from dlsddr.jobs.inputs import READER_OPTIONS, Inputs, checksum_of, open_inputs

_SMALL_TABLES = {"clusters": tables.cluster_table, "filaments": tables.filament_table}
_PART_ROWS = 2**20


def export(
    result: Target | xr.Dataset,
    file: str | os.PathLike[str],
    *,
    table: str | None = None,
    join: Any = None,
    storage_options: Options = None,
    **options: Any,
) -> None:
    """Write a result as CSV, Parquet or GeoJSON, by the suffix of ``file``.

    The rows pass through this process a batch at a time. Any file that is there is replaced only
    once the new one is whole.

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
    ['x', 'y', 'label', 'membership', 'status']
    """
    is_map = suffix_of(file) in (".geojson", ".json")
    if not is_map and suffix_of(file) not in SUFFIXES:
        raise InputError(f"{redact(file)} must end in .csv, .parquet, .geojson or .json.")
    if table not in (None, "rows", *_SMALL_TABLES) or (is_map and table in ("rows", "clusters")):
        raise InputError(
            f"table cannot be {table!r}: it is 'rows', 'clusters' or 'filaments', "
            "and for GeoJSON only the last."
        )
    if join is not None and (is_map or table in _SMALL_TABLES):
        raise InputError("Only the table of rows can be joined to the input: leave out join.")
    if unknown := sorted(set(options) - {*READER_OPTIONS, "weights", "input_storage_options"}):
        raise TypeError(f"export() got an unexpected keyword argument {unknown[0]!r}")
    store = store_behind(result) if isinstance(result, xr.Dataset) else result
    opened = open_result(store, storage_options=storage_options, on_grid=False)
    if is_map:
        return write_geojson(opened, file, storage_options=storage_options)
    if table in _SMALL_TABLES:
        return _write(file, iter([_SMALL_TABLES[table](opened)]), storage_options)
    own = None
    if join is not None:
        reading = {"storage_options": options.pop("input_storage_options", None) or storage_options}
        guards.require_not_the_input(file, storage_options, join, reading["storage_options"])
        own = _checked_input(opened.attrs["dlsddr"], join, reading | options)
    return write_rows(opened, file, own, storage_options)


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
    inputs = open_inputs(source, weights, reading)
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
    return own_columns(inputs, source, reading)


def own_columns(inputs: Inputs, source: Any, reading: dict[str, Any]) -> LazyTable:
    """Return all columns of the input. Of an array, those are all of its features."""
    if inputs.table:
        return inputs.table
    points = inputs.points
    with suppress(InputError):  # They may not fit together.
        widest = open_source(source, **reading | {"columns": None, "missing": None}).points
        if len(widest) == len(points) and set(widest["feature"].values) >= set(inputs.features):
            points = widest
    read, names = partial(_read_points, points), [str(name) for name in points["feature"].values]
    return ranged_table(inputs.name, read(0, 0, names).schema, len(points), read, 8 * len(names))


def _read_points(
    points: xr.DataArray, start: int, stop: int, names: Sequence[str]
) -> pa.RecordBatch:
    return to_batch(
        dict(zip(names, points.data[start:stop].compute(scheduler="synchronous").T, strict=True))
    )


def write_rows(
    result: xr.Dataset, file: Any, own: LazyTable | None, storage_options: Options
) -> None:
    answers = tables.row_batches(result)
    if own:
        answers = _beside(_batches_of(own, is_typed=suffix_of(file) == ".parquet"), answers)
    _write(file, answers, storage_options)


def _batches_of(table: LazyTable, is_typed: bool) -> Iterator[pa.RecordBatch]:
    def batches() -> Iterator[pa.RecordBatch]:
        with explained(table.name):
            for part in table.cut(_PART_ROWS):
                yield from filter(len, part.batches(table.schema.names))

    if table.is_text and is_typed:
        yield from map(
            partial(with_types, schema=lossless_schema(table.schema, batches())), batches()
        )
        return
    for batch in batches():
        if batch.schema.names != table.schema.names:
            raise InputError(
                f"The files of {table.name} differ in their columns, and cannot be joined."
            )
        yield batch.cast(table.schema)


def _beside(
    own: Iterator[pa.RecordBatch], answers: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    left, right = next(own, None), next(answers, None)
    while left is not None and right is not None:
        count, taken = min(len(left), len(right)), left.schema.names
        names = taken + [tables.free_name(name, taken) for name in right.schema.names]
        # GeoParquet's metadata still holds, unlike pandas's.
        metadata = {k: v for k, v in (left.schema.metadata or {}).items() if k == b"geo"}
        fields = [*left.schema, *map(pa.field, names[len(taken) :], right.schema.types)]
        yield pa.record_batch(
            left[:count].columns + right[:count].columns, schema=pa.schema(fields, metadata)
        )
        left, right = left[count:] or next(own, None), right[count:] or next(answers, None)
    if left is not None or right is not None:
        raise InputError("The input changed while it was being joined: run the export again.")


def _write(file: Any, batches: Iterator[pa.RecordBatch], storage_options: Options) -> None:
    write = write_csv if suffix_of(file) == ".csv" else write_parquet
    with replacing(file, storage_options) as stream:
        first = next(batches)
        write(stream, first.schema, itertools.chain([first], batches))
