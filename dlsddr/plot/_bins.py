"""Bin rows on the workers, into the same small picture as a job's overview."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from dlsddr.engine.rows import RowMapper
from dlsddr.engine.run import compute
from dlsddr.engine.sweep import choose_block_rows, sweep
from dlsddr.jobs.tally import OVERVIEW_ROWS, Counter, Tally, merge_tallies
from dlsddr.plot._plane import Plane


class Layer(NamedTuple):
    """What to bin: the rows as they are, or with the labels or places that ``mapper`` gives."""

    mapper: RowMapper | None = None
    n_clusters: int = 0
    most_rows: int = OVERVIEW_ROWS


@dataclass(frozen=True, repr=False)
class _BinStep:
    mapper: RowMapper | None
    share: float
    columns: list[int]
    counter: Counter

    def __call__(self, index: int, block: np.ndarray, weights: np.ndarray | None) -> Tally:
        if self.share < 1:  # before the mapper, which is most of the cost
            count = math.ceil(self.share * len(block))
            picked = np.random.default_rng(index).choice(len(block), count, replace=False)
            block, weights = block[picked], None if weights is None else weights[picked]
        values = {"status": np.zeros(len(block), np.int8)}
        if self.mapper is not None:
            values = self.mapper(block)
        places = values.get("ridge", block)[:, self.columns]
        return self.counter.count(index, places, weights, values)


def bin_rows(
    points: da.Array, weights: da.Array | None, plane: Plane, *layers: Layer
) -> list[xr.Dataset]:
    """Read ``points`` (n, D) once, and return an overview for each layer."""
    counters, graphs, block_rows = [], [], choose_block_rows(points)
    for mapper, n_clusters, most_rows in layers:
        share = most_rows / max(len(points), 1)
        member = "label" if n_clusters else None
        counters.append(Counter(min(most_rows, len(points)), member, n_clusters, plane.extent))
        step = _BinStep(mapper, share, plane.columns, counters[-1])
        graphs.append(
            sweep(step, merge_tallies, points, weights, block_rows=block_rows, name="dlsddr-bin")
        )
    tallies = compute(*graphs, stage="plot")
    return [c.overview(t.item(), []) for c, t in zip(counters, tallies, strict=True)]
