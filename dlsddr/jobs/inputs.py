"""Open a job's points and weights."""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from zarr.abc.store import Store

from dlsddr.engine.passes import add_up
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError
from dlsddr.io.readers.other_columns import column_named
from dlsddr.io.readers.points import is_at_hand, open_gridded, open_source
from dlsddr.io.storage.listing import one_reading
from dlsddr.io.storage.stores import Options, explained, redact
from dlsddr.io.table.columns import as_list, listing
from dlsddr.io.table.grid import Grid
from dlsddr.io.table.held import AT_HAND, hold
from dlsddr.io.table.lazy import LazyTable
from dlsddr.io.table.order import is_dask_frame, require_same_order
from dlsddr.io.table.partitions import hold_partitions
from dlsddr.io.table.times import TIMES
from dlsddr.io.table.weights import open_weights
from dlsddr.jobs.tally import checksum_block, format_checksum

READER_OPTIONS = (
    *("columns", "variable", "feature_dim", "storage_options"),
    *("missing", "separator", "decimal", "encoding", "header", "skip_rows"),
)

logger = logging.getLogger("dlsddr")


@dataclass(frozen=True)
class Inputs:
    """Lazy ``points`` (n, D) and ``weights`` (n,), with the names to show for them."""

    name: str
    points: xr.DataArray
    grid: Grid | None
    is_table: bool
    all_columns: Callable[[], LazyTable]
    crs: str | None = None
    weights: da.Array | None = None
    weights_name: str | None = None
    is_at_hand: bool = False  # whether another pass over the rows costs little
    by: str | None = None  # the column that sorts the rows into groups
    randoms: xr.DataArray | None = None

    @property
    def features(self) -> list[str]:
        return [str(name) for name in self.points["feature"].values]

    @property
    def times(self) -> dict[str, str]:
        """The kind of each feature that holds dates or durations."""
        return {k: v for k, v in self.points.attrs.get(TIMES, {}).items() if k in self.features}

    def select(self, positions: list[int]) -> "Inputs":
        points = self.points.isel(feature=positions).chunk(feature=-1)
        return replace(self, points=points, crs=self.crs if positions[:2] == [0, 1] else None)

    def grouped(self, column: str | int, *, chosen: bool) -> "Inputs":
        """``chosen`` says that the user picked the features."""
        name = column_named(self.all_columns(), column, "by")
        others = [k for k, feature in enumerate(self.features) if feature != name]
        if name == self.weights_name or not others or (chosen and name in self.features):
            raise InputError(
                f"Column {name!r} names the groups, so it cannot be a feature or the weights."
            )
        if name in self.features:
            logger.info("The column %r names the groups, and is no feature.", name)
        return replace(self.select(others) if name in self.features else self, by=name)

    def held(self) -> "Inputs":
        """Read rows that are remote or computed for the last time, if there is room for them."""
        values, weights = self.points.data, self.weights
        with explained(self.name):
            values, weights = (values, weights) if self.is_at_hand else hold(values, weights)
        points = self.points.copy(data=values)
        points.encoding[AT_HAND] = True  # so that the fit does not hold them again
        return replace(self, points=points, weights=weights)

    def rows(self, block_rows: int) -> LazyRows:
        return self._cut(block_rows)

    @cached_property
    def _cut(self) -> Callable[[int], LazyRows]:
        """All passes share the rows, and so the work of cutting their graph."""
        return cache(LazyRows(self.points.data, self.weights).in_blocks)

    def outline(self) -> dict[str, Any]:
        """What is known of the input without reading it, as a result's header keeps it."""
        grid = None
        if self.grid is not None:
            grid = {"dims": [str(dim) for dim in self.grid.dims], "shape": list(self.grid.shape)}
        return {
            "rows": len(self.points),
            "features": self.features,
            "weights": self.weights_name,
            "grid": grid,
        } | ({} if self.by is None else {"by": self.by})


@one_reading()
def open_inputs(
    source: Any, weights: Any, options: dict[str, Any], *, joins: bool = False
) -> Inputs:
    """If the caller ``joins`` all columns to the rows, those come from the same computation."""
    is_named = isinstance(source, str | os.PathLike | Store)
    name = redact(source) if is_named else f"the given {type(source).__name__}"
    given = source
    source, weights = _computed(source, weights, None if joins else options)
    if isinstance(weights, str):
        inputs = _open_with_column(name, source, weights, options)
        logger.info("The column %r holds the weights.", weights)
    else:
        inputs = _open(name, source, options)
        if weights is not None:
            inputs = _with_weights(inputs, weights, "an array")
    if len(inputs.points) == 0:
        raise InputError(f"There are no rows in {name}.")
    return replace(inputs, is_at_hand=source is not given or is_at_hand(source))


def _computed(source: Any, weights: Any, choice: dict[str, Any] | None) -> tuple[Any, Any]:
    """Hold a Dask collection that would be computed just to be opened, or whose columns are joined.

    ``choice`` has the reader's options, unless all columns are needed.
    """
    column, array = (weights, None) if isinstance(weights, str) else (None, weights)
    if is_dask_frame(source):
        frame = source.to_frame() if source.ndim == 1 else source
        if choice is not None:
            frame = _needed_columns(frame, as_list(choice.get("columns")), column)
        held, _, array = hold_partitions(frame, array)
        return held, column or array
    require_same_order(source, array)
    if isinstance(source, da.Array) and (choice is None or np.isnan(source.size)):
        source, array = hold(source, array)
    elif (
        isinstance(source, xr.DataArray | xr.Dataset) and choice is None and not is_at_hand(source)
    ):
        names = [None] if isinstance(source, xr.DataArray) else list(source.data_vars)
        *values, array = hold(*((source if n is None else source[n]).data for n in names), array)
        source = source.copy(
            data=values[0] if names == [None] else dict(zip(names, values, strict=True))
        )
    return source, column or array


def _needed_columns(frame: Any, columns: list[Any] | None, weights: str | None) -> Any:
    """Leave out those that the reader cannot choose, so that Dask need not read them."""
    names = [str(name) for name in frame.columns]
    if columns is None:  # The first stays, as the reader asks whether it is an index.
        wanted = {
            name for name, dtype in zip(names, frame.dtypes, strict=True) if dtype.kind in "biuf"
        }
        wanted |= {*names[:1]}
    else:
        wanted = set(columns)
    wanted |= {weights} if weights else set()
    if not wanted <= set(names) or len(set(names)) < len(names):  # It may go by positions.
        return frame
    return frame.iloc[:, [k for k, name in enumerate(names) if name in wanted]]


def _open(name: str, source: Any, options: dict[str, Any]) -> Inputs:
    opened = open_source(source, **options)
    return Inputs(
        name, opened.points, opened.grid, opened.table is not None, opened.all_columns, opened.crs
    )


def checksum_of(inputs: Inputs, block_rows: int) -> str:
    """Read the whole input once. Neither its size nor its date would show every change."""
    with explained(inputs.name):
        return format_checksum(inputs.rows(block_rows).sweep("check", checksum_block, add_up))


def open_randoms(source: Any, features: list[str], options: Options) -> Inputs:
    """Take the columns that have the ``features``' names, or else all, if either has no names."""
    reading: dict[str, Any] = {"storage_options": options}
    try:
        if _are_names(features):
            with suppress(InputError):
                return open_inputs(source, None, reading | {"columns": features}).held()
        found = open_inputs(source, None, reading)
    except InputError as error:
        raise InputError(f"The randoms cannot be read. {error}") from None
    if len(found.features) != len(features) or (
        _are_names(features) and _are_names(found.features)
    ):
        raise InputError(
            f"The randoms have the columns {listing(found.features)}, and the input "
            f"{listing(features)}: give both the same."
        )
    points = found.points.assign_coords(feature=np.array(features, object))
    return replace(found, points=points).held()


def refuse_unknown(function: str, options: dict[str, Any]) -> None:
    if unknown := sorted(set(options) - {*READER_OPTIONS, "weights", "input_storage_options"}):
        raise TypeError(f"{function}() got an unexpected keyword argument {unknown[0]!r}")


def reopen_input(
    header: dict[str, Any], source: Any, given: dict[str, Any], options: Options, *, joins: bool
) -> Inputs:
    """Open the input of a finished job as that did, but for the options that are ``given``."""
    reading = header.get("reading", {}) | given
    reading["storage_options"] = reading.pop("input_storage_options", None) or options
    weights = reading.pop("weights", header["weights"])
    if isinstance(weights, str) and weights == "an array":
        raise InputError(
            "The job had an array of weights, which its checksum covers: give it as `weights`."
        )
    inputs, features = open_inputs(source, weights, reading, joins=joins), header["features"]
    if inputs.features != features and set(inputs.features) >= set(features):
        inputs = inputs.select([inputs.features.index(name) for name in features])
    if inputs.points.shape != (stored := (header["rows"], len(features))):
        raise _not_the_input(
            header, inputs, f"{inputs.points.shape} rows and features, not {stored}"
        )
    return replace(inputs, points=inputs.points.assign_coords(feature=np.array(features, object)))


def require_checksum(header: dict[str, Any], inputs: Inputs, checksum: str) -> None:
    if checksum != header["checksum"]:
        raise _not_the_input(header, inputs, "other values, or another order")


def _not_the_input(header: dict[str, Any], inputs: Inputs, problem: str) -> InputError:
    return InputError(
        f"{inputs.name} is not the job's input, {header['source']}, as it has {problem}: "
        "give that one, with the options that the job had."
    )


def _open_with_column(name: str, source: Any, column: str, options: dict[str, Any]) -> Inputs:
    """The weights are a column among the features, or else a variable beside them."""
    columns = as_list(options.get("columns"))
    if columns is not None and column in columns:
        raise InputError(f"Column {column!r} cannot be both a feature and the weights.")
    inputs = None
    try:
        wanted = None if columns is None else [*columns, column]
        chosen: dict[str, Any] = options | {"columns": wanted}
        inputs = _open(name, source, chosen)
    except InputError as error:
        failure = error
    else:
        if columns is not None or column in inputs.features:
            return _split(inputs, len(columns) if columns else inputs.features.index(column))
        failure = InputError(
            f"There is no column {column!r} for the weights among {listing(inputs.features)}."
        )
    try:
        beside: dict[str, Any] = dict(options, columns=[column], variable=None, feature_dim=None)
        if inputs and inputs.is_table:
            beside["variable"] = options.get("variable")
        values, grid = open_gridded(source, **beside)
    except InputError:
        raise failure from None
    weights = values.data[:, 0] if grid is None else grid.restore(values.data[:, 0])
    return _with_weights(inputs or _open(name, source, options), weights, column)


def _split(inputs: Inputs, position: int) -> Inputs:
    others = [i for i in range(len(inputs.features)) if i != position]
    if not others:
        raise InputError("Besides the weights there is no column to use as a feature.")
    return replace(
        inputs.select(others),
        weights=inputs.points.data[:, position].astype(np.float64),
        weights_name=inputs.features[position],
    )


def _with_weights(inputs: Inputs, weights: Any, name: str) -> Inputs:
    weights = open_weights(weights, inputs.points.data, inputs.grid)
    return replace(inputs, weights=weights, weights_name=name)


def match_features(inputs: Inputs, estimator: Any, *, chosen: bool) -> Inputs:
    """Line the columns up with a fitted model's. ``chosen`` says that the user picked them."""
    have = inputs.features
    wanted = [str(name) for name in getattr(estimator, "feature_names_in_", ())]
    if _are_names(wanted) and _are_names(have) and have != wanted:
        if set(wanted) == set(have) or (set(wanted) < set(have) and not chosen):
            logger.info("Taking the model's columns, %s.", listing(wanted))
            return inputs.select([have.index(name) for name in wanted])
        if not chosen:
            raise InputError(
                f"The model was fitted on the columns {listing(wanted)}, and the input has "
                f"{listing(have)}; give the `columns` that correspond."
            )
    if len(have) != estimator.n_features_in_:
        raise InputError(
            f"The model was fitted on {estimator.n_features_in_} features, and the input has "
            f"{len(have)}; give the `columns` that correspond."
        )
    return inputs


def _are_names(features: list[str]) -> bool:
    # Columns without names are called by their positions.
    return not all(name.isdecimal() for name in features)
