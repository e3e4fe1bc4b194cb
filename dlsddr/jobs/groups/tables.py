"""The tables of several models as one, in which the numbers run on from model to model."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from dlsddr.io.stored.names import SIZE_NAMES

#: For each name: its dimensions, its values, and its attributes.
Tables = dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]

#: The dimension that each table, or each answer of a row, gives places in.
NUMBERED = {"vertex_filament": "filament", "filament_nodes": "node", "faces": "vertex"}
NUMBERED |= {"face_sheet": "sheet", "vertex": "vertex"}
NUMBERED |= {member: noun for member, (_, noun) in SIZE_NAMES.items()}
# Each model has its own tree and view, which stay in it.
_OWN_DIMS = {"peak", "level", "view_axis"}


def tables_of(summary: xr.Dataset, group: int) -> Tables:
    tables: Tables = {
        str(name): (tuple(map(str, own.dims)), own.values, own.attrs)
        for name, own in summary.variables.items()
        if name != "feature" and _OWN_DIMS.isdisjoint(own.dims)
    }
    for noun in {"cluster", "filament", "sheet"} & set(map(str, summary.dims)):
        tables[f"{noun}_group"] = (noun,), np.full(summary.sizes[noun], group), {}
    return tables


def lengths_of(tables: Tables) -> dict[str, int]:
    return {dims[0]: len(values) for dims, values, _ in tables.values()}


def starts_of(parts: Sequence[Tables]) -> list[Counter[str]]:
    """Return where each part begins along each dimension."""
    starts = [Counter[str]()]
    for part in parts:
        starts.append(starts[-1] + Counter(lengths_of(part)))
    return starts[:-1]


def shifted(name: str, values: np.ndarray, starts: Counter[str]) -> np.ndarray:
    """Let numbers run on from the ``starts``. A negative one is none."""
    is_nearest = name == "nearest_id"
    start = starts["filament"] + starts["sheet"] if is_nearest else starts[NUMBERED.get(name, "")]
    return np.where(values < 0, values, values + start) if start else values


def stack_tables(parts: Sequence[Tables]) -> Tables:
    """A group with no model has no tables."""
    filled = [(part, starts) for part, starts in zip(parts, starts_of(parts), strict=True) if part]
    return {
        name: (dims, np.concatenate([shifted(name, p[name][1], at) for p, at in filled]), attrs)
        for name, (dims, _, attrs) in (filled[0][0] if filled else {}).items()
    }
