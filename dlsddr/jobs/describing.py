"""A result and its input as a catalogue: one row for each cluster, curve or sheet."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from dlsddr.core.sample.geometry import angles_of
from dlsddr.errors import InputError
from dlsddr.io.readers.other_columns import column_named, open_categories, open_numbers, times_among
from dlsddr.io.storage.stores import Options, Target, explained, redact
from dlsddr.io.stored.geopackage import write_geopackage
from dlsddr.io.stored.objects import kind_of_objects, metric_of, object_columns, pieces_of
from dlsddr.io.stored.result import open_result, read_parameters, store_behind
from dlsddr.io.stored.seams import ranges_of, wrap
from dlsddr.io.stored.spreadsheets import SUFFIXES
from dlsddr.io.stored.tables import free_name
from dlsddr.io.table.columns import as_list
from dlsddr.io.table.on_workers import Categories
from dlsddr.io.table.times import DURATION, TIMES, from_seconds
from dlsddr.jobs import guards
from dlsddr.jobs.exporting import suffix_of, write_batches
from dlsddr.jobs.inputs import Inputs, refuse_unknown, reopen_input, require_checksum
from dlsddr.jobs.shapes import ClusterShapes
from dlsddr.jobs.summing import Described, SumStep, count_shards, sum_up
from dlsddr.jobs.tally import format_checksum

_EMPTY = {"size": 0, "typical_row": -1}


def describe(
    result: Target | xr.Dataset,
    source: Any,
    *,
    columns: Sequence[str | int] | None = None,
    by: str | int | None = None,
    storage_options: Options = None,
    **options: Any,
) -> pd.DataFrame:
    """Return a table of a result's clusters, curves or sheets, with the statistics of their rows.

    The workers read the rows once, and ``by`` once more. Weights count as repeated rows, and a
    missing value is left out of its own column.

    Parameters
    ----------
    result : path, URL, Zarr store or xarray.Dataset
        What `cluster` or `ridge` wrote, or returned.
    source : path, URL, array or table
        The job's input. Its features and weights must be as they were; other columns may be new.
    columns : sequence of str or int, optional
        Any of its columns of numbers, dates or durations. By default the features.
    by : str, optional
        A column, such as the sample. There is then a row for each object and value that have rows
        in common, sorted so, and its ``share`` is of all the rows with that value.
    storage_options : dict, optional
        For the file system of each URL.
    **options
        How to read ``source``, as for `cluster`. By default as the job did.

    Returns
    -------
    pandas.DataFrame
        In the order of the objects. It has the ``label``, ``filament_id`` or ``sheet_id``, the
        ``size`` and ``significance``, and ``mean_C``, ``median_C`` and ``sd_C`` for each column C.
        A median is within 1% of that standard deviation.

        - Clusters have ``mode_F`` for each feature F; the ``radius``, which is the root mean square
          distance from the mode; and the number of the ``typical_row``, the densest one.
        - Curves have ``length``, mean ``width``, ``azimuth`` and ``plunge``.
        - Sheets have ``area``, mean ``thickness``, ``strike`` and ``dip``, which is to the right.

        Angles are in degrees, with the features as east, north, and up or a ``depth``.

    Raises
    ------
    InputError
        If the result is partial, ``source`` is not its input, or a column holds text.

    Examples
    --------
    >>> import dlsddr, zarr
    >>> import pandas as pd
    >>> X = pd.DataFrame(dlsddr.datasets.three_blobs(600, random_state=0)[0], columns=["x", "y"])
    >>> result = dlsddr.cluster(X, zarr.storage.MemoryStore())
    >>> table = dlsddr.describe(result, X.assign(mass=2.0), columns=["mass"])
    >>> int(table["size"].sum()), table["median_mass"].tolist()
    (600, [2.0, 2.0, 2.0])
    """
    refuse_unknown("describe", options)
    store = store_behind(result) if isinstance(result, xr.Dataset) else result
    opened = open_result(store, storage_options=storage_options, on_grid=False)
    header, member = opened.attrs["dlsddr"], kind_of_objects(opened).member
    tables = opened.drop_dims("point").compute(scheduler="synchronous")
    wanted = header["features"] if columns is None else _as_names(columns)
    joins = by is not None or not set(wanted) <= set(header["features"])
    inputs = reopen_input(header, source, options, storage_options, joins=joins)
    table = inputs.all_columns() if joins else None
    names = [
        n if not table or n in inputs.features else column_named(table, n, "columns")
        for n in wanted
    ]
    names = list(dict.fromkeys(names))
    features = [name for name in names if name in inputs.features]
    others = [name for name in names if name not in inputs.features]

    arrays, groups, times = {"label": opened[member].data}, None, dict(tables.attrs.get(TIMES, {}))
    arrays |= {name: opened[name].data for name in ["outlier_score"] if name in opened}
    with explained(inputs.name):
        if table and others:
            missing = options.get("missing", header.get("reading", {}).get("missing"))
            times |= times_among(table, others, missing)
            arrays["others"] = open_numbers(table, others, missing, times)
        if table and by is not None:
            arrays["codes"] = (groups := open_categories(table, by)).codes
        is_cosine = read_parameters(store_behind(opened)).get("metric") == "cosine"
        step = _step(tables, inputs, tuple(arrays), features, len(names), groups, is_cosine)
        rows = inputs.rows(header["block_rows"]).beside(*arrays.values())
        found, checksum, totals = sum_up(rows, step)
    require_checksum(header, inputs, format_checksum(checksum))
    statistics = dict(zip(features + others, _statistics(tables, features, found), strict=True))
    return _frame(tables, found, {name: statistics[name] for name in names}, times, groups, totals)


def _as_names(columns: Any) -> list[str]:
    is_empty = isinstance(columns, list | tuple) and not columns
    return [] if is_empty else list(map(str, as_list(columns) or ()))


def _step(
    tables: xr.Dataset,
    inputs: Inputs,
    arrays: tuple[str, ...],
    features: list[str],
    n_columns: int,
    groups: Categories | None,
    is_cosine: bool,
) -> SumStep:
    metric, sizes = metric_of(tables, is_cosine), tables[kind_of_objects(tables).size].values
    n_values = len(groups.values) + 1 if groups else 1
    shapes = ClusterShapes(metric, tables["mode"].values) if "mode" in tables else None
    anchors = shapes.modes if shapes else _circular_means(tables, len(sizes))
    n_shards = count_shards(len(inputs.points), len(sizes), n_values, n_columns)
    axes = [inputs.features.index(name) for name in features]
    return SumStep(arrays, axes, metric, anchors, 1.0 * sizes, shapes, n_values, n_shards)


def _circular_means(tables: xr.Dataset, count: int) -> np.ndarray:
    """Return those (count, D) of each ridge's vertices, in the columns that wrap."""
    pieces, periods = pieces_of(tables), ranges_of(tables)[0]
    turns = 2 * np.pi / np.where(periods > 0, periods, np.inf)
    sums = np.zeros((count, len(periods)), complex)
    np.add.at(
        sums, pieces.owners, np.exp(1j * turns * tables["vertices"].values[pieces.corners[:, 0]])
    )
    return np.angle(sums) * periods / (2 * np.pi)


def _statistics(tables: xr.Dataset, features: list[str], found: Described) -> np.ndarray:
    """Return them (columns, m, 3) in the input's ranges. On the sphere a mean is a direction."""
    statistics, own = found.statistics.swapaxes(0, 1), tables["feature"].values.tolist()
    for values, axis in zip(statistics, map(own.index, features), strict=False):
        if found.vectors.shape[1] and axis < 2:
            values[:, 0] = angles_of(found.vectors)[:, axis]
        values[:, :2] = wrap(values[:, :2], *(part[axis] for part in ranges_of(tables)))
    return statistics


def _frame(
    tables: xr.Dataset,
    found: Described,
    statistics: dict[str, np.ndarray],
    times: dict[str, str],
    groups: Categories | None,
    totals: np.ndarray,
) -> pd.DataFrame:
    own = object_columns(tables)
    measured = {"size": found.sizes.astype(own["size"].dtype)}
    if "radius" in own:
        measured["radius"] = np.sqrt(found.squares / found.sizes)
        measured["typical_row"] = found.typical_rows
    for name, values in statistics.items():
        measured |= zip(
            (f"{kind}_{name}" for kind in ("mean", "median", "sd")), values.T, strict=True
        )
    if groups is None:  # An object may have no row.
        for name, values in measured.items():
            own[name] = np.full(len(own["size"]), _EMPTY.get(name, np.nan), values.dtype)
            own[name][found.cells] = values
        return _with_times(pd.DataFrame(own), times)
    objects, codes = np.divmod(found.cells, len(totals))
    frame = pd.DataFrame({name: values[objects] for name, values in own.items()} | measured)
    frame = _with_times(frame, times)
    frame.insert(frame.columns.get_loc("size") + 1, "share", found.sizes / totals[codes])
    frame.columns = [free_name(name, [groups.name]) for name in frame.columns]
    values = groups.values.take(pa.array(codes, mask=codes == len(groups.values)))
    frame.insert(1, groups.name, values.to_pandas(integer_object_nulls=True))
    return frame


def _with_times(frame: pd.DataFrame, times: dict[str, str]) -> pd.DataFrame:
    for name, kind in times.items():
        for column, own in {
            f"mean_{name}": kind,
            f"median_{name}": kind,
            f"sd_{name}": DURATION,
        }.items():
            if column in frame:
                frame[column] = from_seconds(frame[column].to_numpy(), own)
    return frame


def write_description(
    result: Target, source: Any, file: str | os.PathLike[str], **options: Any
) -> None:
    """Write what `describe` returns as CSV, Parquet or a GeoPackage."""
    if suffix_of(file) not in (*SUFFIXES, ".gpkg"):
        raise InputError(f"{redact(file)} must end in .csv, .parquet or .gpkg.")
    storage_options = options.get("storage_options")
    opened = open_result(result, storage_options=storage_options, on_grid=False)
    guards.require_not_its_input(file, storage_options, opened.attrs["dlsddr"])
    own_options = options.get("input_storage_options") or storage_options
    guards.require_not_the_input(file, storage_options, source, own_options)
    frame = describe(opened, source, **options)
    if suffix_of(file) == ".gpkg":
        write_geopackage(opened, file, storage_options, frame)
    else:
        batch = pa.RecordBatch.from_pandas(frame, preserve_index=False)
        write_batches(file, iter([batch]), storage_options)
