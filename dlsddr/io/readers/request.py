"""What a reader is asked, and what it answers: ``read(source, request) -> Opened``."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.readers.text.options import TextOptions
from dlsddr.io.table.arrays import in_blocks, pick_variable
from dlsddr.io.table.grid import Grid, Gridded, flatten_selection, select

Missing = float | str | Iterable[float | str] | None


class Opened(NamedTuple):
    points: xr.DataArray  # lazy, (point, feature)
    grid: Grid | None = None
    missing: tuple[float, ...] = ()  # the format's own codes for a missing value


@dataclass(frozen=True)
class Request:
    """The options of `open_points`, checked."""

    columns: list[Any] | None
    variable: str | None
    feature_dim: Hashable | None
    text: TextOptions
    missing_words: tuple[str, ...]

    def flatten(self, obj: Gridded, variable: str | None) -> Opened:
        """Answer from an xarray object, in which ``variable`` is still to be picked."""
        if isinstance(obj, xr.Dataset):
            obj = pick_variable(obj, variable, self.columns, self.feature_dim)
        else:
            refuse_unused("sources that hold several arrays", variable=variable)
        points, grid = flatten_selection(in_blocks(select(obj, self.feature_dim, self.columns)))
        return Opened(points, grid if len(grid.dims) > 1 else None)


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
