"""A fitted ridge, and the projection of a block of rows onto it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dlsddr.core.ascent.field import AscentOptions, Field
from dlsddr.core.ascent.mean_shift import Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.catalogue.nearest import NearestFinder
from dlsddr.core.filaments.curves import Curves, attach_to_curves, index_segments
from dlsddr.core.jit import Array
from dlsddr.core.lanes import locality_order
from dlsddr.core.sample.sampling import finite_rows
from dlsddr.core.sample.scaling import Scaler
from dlsddr.core.sheets.meshes import Sheets, attach_to_sheets, index_faces

# Rows that are projected together, so that their temporaries stay small beside the block.
_BATCH_ROWS = 65_536
# More rows than this go in the order of their places, which keeps the cache warm.
_SORTED_ROWS = 10_000


class Ridges(NamedTuple):
    scaler: Scaler
    field: Field
    reach: Reach


@dataclass(frozen=True, repr=False)
class Projector:
    """Gives each row of a block its ``ridge`` point and ``status``, and its place on ``traced``."""

    model: Ridges
    options: AscentOptions
    traced: Curves | Sheets | None = None
    finder: NearestFinder | None = None  # whose answers are then given too

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_index"}

    @cached_property
    def _index(self) -> KDTree:
        index: Any = index_faces if isinstance(self.traced, Sheets) else index_segments
        return index(self.traced, self.model.scaler.space)

    def __call__(self, block: Array) -> dict[str, Array]:
        (scaler, field, reach), traced = self.model, self.traced
        out = {
            "ridge": np.full(block.shape, np.nan),
            "status": np.full(len(block), Status.MISSING_INPUT, np.int8),
        }
        member = "sheet" if isinstance(traced, Sheets) else "filament"
        attach: Any = attach_to_sheets if member == "sheet" else attach_to_curves
        if traced is not None:
            out[member] = np.full(len(block), -1, np.int32)
            out["distance"] = np.full(len(block), np.nan)
        usable = np.flatnonzero(finite_rows(block))
        if len(usable) > _SORTED_ROWS:
            usable = usable[locality_order(scaler.enter(block.take(usable, axis=0)))]
        for start in range(0, len(usable), _BATCH_ROWS):
            rows = usable[start : start + _BATCH_ROWS]
            points = scaler.enter(block.take(rows, axis=0))
            ascent = field.move(points, self.options, reach)
            out["status"][rows] = ascent.status
            arrived = np.flatnonzero(ascent.status == Status.CONVERGED)
            rows, ends = rows[arrived], ascent.ends.take(arrived, axis=0)
            out["ridge"][rows] = scaler.leave(ends)
            if traced is not None:
                landed = points.take(arrived, axis=0), ends, scaler.space, scaler.units
                out[member][rows], out["distance"][rows] = attach(traced, self._index, *landed)
        return out | (self.finder(block) if self.finder else {})
