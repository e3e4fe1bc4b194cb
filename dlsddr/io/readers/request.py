"""What a reader is asked, and what it answers: ``read(source, request) -> Opened``."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple, cast

import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.readers.text.options import TextOptions
from dlsddr.io.table.arrays import in_blocks, pick_variable
from dlsddr.io.table.grid import Grid, Gridded, flatten_selection, select
from dlsddr.io.table.gridded import Beside, gridded_table
from dlsddr.io.table.lazy import LazyTable
from dlsddr.io.table.packing import Packing, unpack, unpack_coords
from dlsddr.io.table.times import variables_in_seconds

Missing = float | str | Iterable[float | str] | None


class Opened(NamedTuple):
    points: xr.DataArray  # lazy, (point, feature)
    grid: Grid | None = None
    table: LazyTable | None = None  # all columns as they are, if the source has columns
    variables: Sequence[str] = ()
    make_table: Callable[[], LazyTable] | None = None  # for a source that is no table
    crs: str | None = None  # the coordinate reference system of the first features
    times: Mapping[str, str] = MappingProxyType({})  # the kind of each feature that holds times

    def all_columns(self) -> LazyTable:
        """Return all that the source has for each row, in its own types."""
        return self.make_table() if self.make_table else cast(LazyTable, self.table)


@dataclass(frozen=True)
class Request:
    """The options of `open_points`, checked."""

    columns: list[Any] | None
    variable: str | None
    feature_dim: Hashable | None
    text: TextOptions
    missing_words: tuple[str, ...]
    missing_codes: tuple[float, ...]

    def flatten(
        self,
        obj: Gridded,
        variable: str | None,
        packing: Packing | None = None,
        beside: Beside = dict,
    ) -> Opened:
        """Answer from an xarray object, in which ``variable`` is still to be picked.

        With a ``packing``, its values are still as they are stored. ``beside`` opens any bare
        arrays that lie next to it.
        """
        given, known = obj, list(map(str, obj.data_vars)) if isinstance(obj, xr.Dataset) else []
        obj, times = variables_in_seconds(obj, self.columns)
        if isinstance(obj, xr.Dataset):
            obj = pick_variable(obj, variable, self.columns, self.feature_dim)
        else:
            refuse_unused("sources that hold several arrays", variable=variable)
        chosen = in_blocks(
            select(unpack_coords(obj) if packing else obj, self.feature_dim, self.columns)
        )
        if packing:
            unpacked = [unpack(own, packing, self.missing_codes) for own in chosen.variables]
            chosen = replace(chosen, variables=unpacked)
        points, grid = flatten_selection(chosen)
        table = partial(gridded_table, given, obj, grid, packing, beside)
        return Opened(points, grid if len(grid.dims) > 1 else None, None, known, table, times=times)


def refuse_unused(scope: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"`{name}` applies only to {scope}: leave it out for this source.")


def missing_codes(missing: Missing) -> tuple[list[float], tuple[str, ...]]:
    """Split the user's codes into numbers, which match by value, and words."""
    if missing is None:
        return [], ()
    codes, words = [], []
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    for code in missing if several else [missing]:  # type: ignore[union-attr]
        try:
            codes.append(float(code))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            words.append(str(code).strip())
    return codes, tuple(words)
