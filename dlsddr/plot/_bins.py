"""Bin rows on the workers, into the same small picture as a job's overview."""

from typing import NamedTuple

import xarray as xr

from dlsddr.engine.passes import RowMapper
from dlsddr.engine.sweep import LazyRows, choose_block_rows
from dlsddr.jobs.mapping import BinStep
from dlsddr.jobs.tally import OVERVIEW_ROWS, Counter, merge_tallies
from dlsddr.plot._plane import Plane


class Raster(NamedTuple):
    """What to bin: the rows as they are, or with the labels or places that ``mapper`` gives."""

    mapper: RowMapper | None = None
    n_clusters: int = 0
    most_rows: int = OVERVIEW_ROWS


def bin_rows(rows: LazyRows, plane: Plane, *layers: Raster) -> list[xr.Dataset]:
    """Read the rows once, and return an overview for each layer."""
    steps, count = [], len(rows.points)
    for mapper, n_clusters, most_rows in layers:
        member = "label" if n_clusters else None
        counter = Counter(min(most_rows, count), member, n_clusters, plane.extent)
        steps.append(
            BinStep(
                mapper, most_rows / max(count, 1), None if plane.is_view else plane.columns, counter
            )
        )
    tallies = rows.in_blocks(choose_block_rows(rows.points)).sweep(
        "plot",
        lambda block: [step(block) for step in steps],
        lambda *parts: list(map(merge_tallies, *parts)),
    )
    return [step.counter.overview(tally, []) for step, tally in zip(steps, tallies, strict=True)]
