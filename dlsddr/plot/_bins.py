"""Bin rows on the workers, into the same small picture as a job's overview."""

from typing import NamedTuple

import dask.array as da
import xarray as xr

from dlsddr.engine.binning import BinStep
from dlsddr.engine.rows import RowMapper
from dlsddr.engine.run import compute
from dlsddr.engine.sweep import choose_block_rows, sweep
from dlsddr.jobs.tally import OVERVIEW_ROWS, Counter, merge_tallies
from dlsddr.plot._plane import Plane


class Layer(NamedTuple):
    """What to bin: the rows as they are, or with the labels or places that ``mapper`` gives."""

    mapper: RowMapper | None = None
    n_clusters: int = 0
    most_rows: int = OVERVIEW_ROWS


def bin_rows(
    points: da.Array, weights: da.Array | None, plane: Plane, *layers: Layer
) -> list[xr.Dataset]:
    """Read ``points`` (n, D) once, and return an overview for each layer."""
    counters, graphs, block_rows = [], [], choose_block_rows(points)
    for mapper, n_clusters, most_rows in layers:
        share = most_rows / max(len(points), 1)
        member = "label" if n_clusters else None
        counters.append(Counter(min(most_rows, len(points)), member, n_clusters, plane.extent))
        step = BinStep(mapper, share, plane.columns, counters[-1].count)
        graphs.append(
            sweep(step, merge_tallies, points, weights, block_rows=block_rows, name="dlsddr-bin")
        )
    tallies = compute(*graphs, stage="plot")
    return [c.overview(t.item(), []) for c, t in zip(counters, tallies, strict=True)]
