"""The rows that a result keeps for its map: a bounded sample, in which small clusters have theirs.

It is a priority sample. A row's key is a hash of its number over its chance, so the blocks do not
matter, and the least keys win wherever samples are merged.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from dlsddr.core.jit import concatenate, take
from dlsddr.core.sample.cosine import unit_rows
from dlsddr.core.sample.sampling import Block, finite_rows, row_uniforms

_MOST_ROWS, _MOST_VALUES = 1_500_000, 3_000_000
# Of a wide table, beside its view.
_MOST_FEATURES = 16
_SEED = 22  # unlike that of the fit's sample, which is most often 0


class KeptRows(NamedTuple):
    keys: np.ndarray  # (n,)
    places: np.ndarray  # (n, axes) the view, if there is one, and then features
    members: np.ndarray  # (n,) each one's cluster, curve or sheet, or -1
    weights: np.ndarray  # (n,) in proportion to the weight that each stands for
    numbers: np.ndarray  # (n,) in the input
    groups: np.ndarray  # (n,) each one's, or -1; or (n, 0) if the job has none

    def as_dataset(self) -> xr.Dataset:
        """The rows come in random order, so any leading part is a sample too."""
        order = np.argsort(self.keys)
        places, members, weights, numbers, groups = (part.take(order, axis=0) for part in self[1:])
        tables = {
            "member": ("row", members),
            "weight": ("row", weights),
            "number": ("row", numbers),
        }
        tables |= {"group": ("row", groups)} if groups.ndim == 1 else {}
        return xr.Dataset({"place": (("row", "axis"), places), **tables})


def _room(n_axes: int) -> int:
    return min(_MOST_ROWS, _MOST_VALUES // n_axes)


def merge_kept(*parts: KeptRows) -> KeptRows:
    kept = concatenate(parts)
    if len(kept.keys) <= (room := _room(kept.places.shape[1])):
        return kept
    return take(kept, np.sort(np.argpartition(kept.keys, room)[:room]))


@dataclass(frozen=True)
class Keeper:
    rows: int
    shares: np.ndarray  # (groups,) about how much of the rows each has; empty if that is unknown
    draws_unit_rows: bool = False

    def keep(
        self,
        block: Block,
        members: np.ndarray | None,
        view: np.ndarray | None,
        groups: np.ndarray | None = None,
    ) -> KeptRows:
        _, start, points, weights = block
        members = np.full(len(points), -1, np.int32) if members is None else members
        width = points.shape[1] if view is None else 2 + min(points.shape[1], _MOST_FEATURES)
        chances = self._chances(_room(width))[members if len(self.shares) else -1]
        keys = row_uniforms(_SEED, start, len(points)) / chances
        own = np.flatnonzero(keys < 1)
        weights = (np.ones(len(keys)) if weights is None else weights)[own]
        weights = (weights / np.broadcast_to(chances, keys.shape)[own]).astype(np.float32)
        places = unit_rows(points[own]) if self.draws_unit_rows else points[own]
        places = places if view is None else np.c_[view[own], places[:, :_MOST_FEATURES]]
        groups = np.empty((len(own), 0), np.int32) if groups is None else groups[own]
        kept = KeptRows(
            keys[own], places.astype(np.float64), members[own], weights, start + own, groups
        )
        return merge_kept(take(kept, finite_rows(places) & (weights > 0)))

    def _chances(self, room: int) -> np.ndarray:
        """Return each group's, and last that of a row in none.

        Half of the room goes evenly to the rows, and half evenly to the groups.
        """
        if self.rows <= room or not len(self.shares):
            return np.full(len(self.shares) + 1, min(room / self.rows, 1))
        boosts = np.r_[1 / (len(self.shares) * self.shares + 1e-300), 0]
        return np.minimum(room / self.rows * (1 + boosts) / 2, 1)
