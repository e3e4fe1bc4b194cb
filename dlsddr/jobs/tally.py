"""What a job learns from each block besides its rows: counts, a checksum and a small picture."""

import hashlib
import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from dlsddr.core.ascent.status import Status
from dlsddr.core.catalogue.widths import sum_by_cell
from dlsddr.core.sample.cosine import unit_rows
from dlsddr.core.sample.sampling import Block
from dlsddr.errors import InputError
from dlsddr.jobs.kept_rows import Keeper, KeptRows, merge_kept
from dlsddr.jobs.shapes import ClusterShapes, RidgeShapes, merge_shapes

OVERVIEW_BINS = 512
# The picture is drawn from about this many rows, whatever the size of the input.
OVERVIEW_ROWS = 2**21


def checksum_block(block: Block) -> int:
    """A number for the content and the place of one block. An input's is the sum of its blocks'."""
    # Earlier versions read float16 as float64, and their results have that checksum.
    kind, check = np.float64 if block.points.dtype == np.float16 else None, 0
    for rows in np.array_split(block.points, block.points.size // 2**18 + 1):
        check = zlib.crc32(np.ascontiguousarray(rows, kind).data, check)
    if block.weights is not None:
        if (block.weights < 0).any():
            raise InputError("Weights cannot be negative.")
        check = zlib.crc32(np.ascontiguousarray(block.weights).data, check)
    digest = hashlib.blake2b(f"{block.number}:{check}".encode(), digest_size=8).digest()
    return int.from_bytes(digest)


def format_checksum(total: int) -> str:
    return f"{total % 2**64:016x}"


@dataclass(frozen=True)
class Tally:
    """Sums over some blocks. The picture is sparse: a ``mass`` for each (bin, label) ``cell``."""

    checksum: int
    statuses: np.ndarray
    sizes: np.ndarray
    cells: np.ndarray
    mass: np.ndarray
    kept: KeptRows | None = None
    shapes: Any = None


def merge_tallies(*tallies: Tally) -> Tally:
    return Tally(
        sum(tally.checksum for tally in tallies),
        np.sum([tally.statuses for tally in tallies], axis=0),
        np.sum([tally.sizes for tally in tallies], axis=0),
        *sum_by_cell(
            np.concatenate([tally.cells for tally in tallies]),
            np.concatenate([tally.mass for tally in tallies]),
        ),
        tallies[0].kept and merge_kept(*(tally.kept for tally in tallies if tally.kept)),
        merge_shapes(*(tally.shapes for tally in tallies)),
    )


@dataclass(frozen=True)
class Counter:
    """Tallies blocks. ``member`` names the per-row array, if any, that says where a row belongs."""

    rows: int
    member: str | None
    n_groups: int
    extent: np.ndarray
    draws_unit_rows: bool = False
    keeper: Keeper | None = None
    shapes: ClusterShapes | RidgeShapes | None = None

    @staticmethod
    def plane(extent: np.ndarray) -> np.ndarray:
        """The (2, 2) range of the picture, from the (D, 2) range of the features."""
        plane = np.zeros((2, 2))
        plane[: len(extent)] = extent[:2]
        low, high = plane.T
        pad = np.where(high > low, 0.0, np.maximum(0.5, 1e-6 * np.abs(low)))
        return np.stack([low - pad, high + pad], axis=1)

    @property
    def _labels_per_bin(self) -> int:
        return self.n_groups + 1 if self.member == "label" else 1

    def count(self, block: Block, values: dict[str, np.ndarray]) -> Tally:
        """Tally a block, given the ``values`` that its rows were mapped to."""
        weights = block.weights
        if weights is not None:
            weights = np.where(np.isfinite(weights), weights, 0).astype(np.float64)
        sizes = np.zeros(0, np.int64)
        if self.member is not None:
            sizes = np.bincount(values[self.member] + 1, weights, self.n_groups + 1)[1:]
        statuses = np.bincount(values["status"], minlength=len(Status))
        drawn, members = block._replace(weights=weights), values.get(self.member or "")
        view = values.get("view")
        kept = self.keeper.keep(drawn, members, view, values.get("group")) if self.keeper else None
        picture, shapes = (
            self._draw(drawn, values),
            self.shapes and self.shapes.count(drawn, values),
        )
        return Tally(checksum_block(block), statuses, sizes, *picture, kept, shapes)

    def _draw(self, given: Block, values: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        index, _, block, weights = given
        picked = np.arange(len(block))
        if self.rows > OVERVIEW_ROWS:
            # At random, because every n-th row of an image would make stripes.
            count = math.ceil(len(block) * OVERVIEW_ROWS / self.rows)
            picked = np.random.default_rng(index).choice(len(block), count, replace=False)
        scale = len(block) / len(picked)
        place = values.get("view", block)
        place = place.take(picked, axis=0) if scale > 1 else place
        place = unit_rows(place) if self.draws_unit_rows and "view" not in values else place
        inside, cells = np.ones(len(picked), bool), np.zeros(len(picked), np.int64)
        for axis, (low, high) in enumerate(self.extent):
            column = np.zeros(len(picked))
            column[:] = place[:, axis] if axis < place.shape[1] else 0
            inside &= (column >= low) & (column <= high)
            column = np.where(inside, column - low, 0) / (high - low) * OVERVIEW_BINS
            cells += np.minimum(column.astype(np.int64), OVERVIEW_BINS - 1) * OVERVIEW_BINS**axis
        picked, cells = picked[inside], cells[inside] * self._labels_per_bin
        if self.member == "label":
            cells += values["label"][picked] + 1
        if weights is not None:
            return sum_by_cell(cells, scale * weights[picked])
        cells, counts = np.unique(cells, return_counts=True)
        return cells, scale * counts

    def overview(self, tally: Tally, features: list[str]) -> xr.Dataset:
        """The picture of the view, or of two features: ``density(y, x)``, and ``label(y, x)``."""
        shape = (OVERVIEW_BINS, OVERVIEW_BINS)
        bins, labels = np.divmod(tally.cells, self._labels_per_bin)
        density = np.bincount(bins, tally.mass, OVERVIEW_BINS**2).astype(np.float32)
        picture = xr.Dataset(
            {
                "density": (("y", "x"), density.reshape(shape)),
                "extent": (("axis", "bound"), self.extent),
            },
            attrs={"features": features[:2]},
        )
        if self.member == "label":
            order = np.lexsort((labels, -tally.mass, bins))
            filled, heaviest = np.unique(bins[order], return_index=True)
            dominant = np.full(OVERVIEW_BINS**2, -1, np.int32)
            dominant[filled] = labels[order][heaviest] - 1
            picture["label"] = (("y", "x"), dominant.reshape(shape))
        return picture
