"""A fitted ridge, and the projection of a block of rows onto it."""

from typing import Any, NamedTuple

import numpy as np

from dlsddr.core.ascent.field import Field, Motion
from dlsddr.core.ascent.mean_shift import Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.filaments.curves import Curves, attach_to_curves, index_segments
from dlsddr.core.jit import Array
from dlsddr.core.lanes import locality_order
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.sampling import finite_rows
from dlsddr.core.sample.scaling import Scaler
from dlsddr.core.sheets.meshes import Sheets, attach_to_sheets, index_faces

# Rows projected together; their temporaries stay small beside the block.
_PIECE = 65_536
# More rows than this go in the order of their places, which keeps the cache warm.
_SORTED_ROWS = 10_000


class Ridges(NamedTuple):
    scaler: Scaler
    field: Field
    reach: Reach


def project_block(
    model: Ridges, motion: Motion, traced: Curves | Sheets | None, block: Array
) -> dict[str, Array]:
    """Return each row's ``ridge`` point and ``status``; and its place on what is ``traced``."""
    out = {
        "ridge": np.full(block.shape, np.nan),
        "status": np.full(len(block), Status.MISSING_INPUT, np.int8),
    }
    member, index, attach = _attaching(traced, model.scaler.space)
    if traced is not None:
        out[member] = np.full(len(block), -1, np.int32)
        out["distance"] = np.full(len(block), np.nan)
    usable = np.flatnonzero(finite_rows(block))
    if len(usable) > _SORTED_ROWS:
        usable = usable[locality_order(model.scaler.enter(block.take(usable, axis=0)))]
    for start in range(0, len(usable), _PIECE):
        rows = usable[start : start + _PIECE]
        points = model.scaler.enter(block.take(rows, axis=0))
        ascent = model.field.move(points, motion, model.reach)
        out["status"][rows] = ascent.status
        arrived = np.flatnonzero(ascent.status == Status.CONVERGED)
        rows, ends = rows[arrived], ascent.ends.take(arrived, axis=0)
        out["ridge"][rows] = model.scaler.leave(ends)
        if traced is not None:
            frame = model.scaler.space, model.scaler.scales
            found = attach(traced, index, points.take(arrived, axis=0), ends, *frame)
            out[member][rows], out["distance"][rows] = found
    return out


def _attaching(traced: Curves | Sheets | None, space: Space) -> tuple[str, Any, Any]:
    if isinstance(traced, Sheets):
        return "sheet", index_faces(traced, space), attach_to_sheets
    return "filament", traced and index_segments(traced, space), attach_to_curves
