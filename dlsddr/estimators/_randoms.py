"""The argument ``randoms``: rows whose density is that of the input over that of the randoms."""

from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from dlsddr.core.catalogue.footprint import (
    NEIGHBOURS,
    Filling,
    Footprint,
    lay_out_footprint,
    neighbour_radii,
    plan_filling,
    rows_per_random,
)
from dlsddr.core.catalogue.metric import Metric
from dlsddr.core.jit import Array
from dlsddr.core.sample.sampling import row_uniforms
from dlsddr.core.sample.scaling import weighted_quantiles
from dlsddr.engine.features import task_size
from dlsddr.engine.graph import Graph
from dlsddr.engine.passes import draw_sample, map_rows
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError, warn
from dlsddr.estimators._geometry import check_geometry
from dlsddr.estimators._request import FitRequest
from dlsddr.estimators._table import Table, read_table
from dlsddr.io.table.columns import listing
from dlsddr.io.table.held import hold

# Limits of time: the columns, the randoms that are kept in all and for each row, and the rows that
# show the survey's usual density.
_MOST_COLUMNS, _MOST_RANDOMS, _RANDOMS_PER_ROW, _SAMPLED_ROWS = 6, 2**22, 30, 100_000
# The most points that are drawn for each row to fill the gaps, and those of a task.
_MOST_FILLING, _BLOCK_ROWS = 8, 2**17
# No row weighs more than this quantile of them does. Higher dilutes the sparse parts less, and
# lets the noise of a few heavy rows hide what the dense parts show.
_HEAVIEST = 0.8


class Corrected(NamedTuple):
    rows: LazyRows  # the input's with their corrections, and then those that fill the gaps
    footprint: Footprint
    dispersion: float  # by which the variance of their counts exceeds Poisson's


def correct_selection(
    request: FitRequest, table: Table, rows: LazyRows, randoms: Any, seed: int
) -> Corrected:
    periods = check_geometry(request.geometry, request.period, request.n_features)
    periods[0] = 360 if request.geometry == "sphere" else periods[0]
    drawn = _draw(request, table, randoms, seed)
    footprint = _measured(lay_out_footprint(Metric(periods, request.geometry == "sphere"), drawn))
    sample = draw_sample(rows, _SAMPLED_ROWS, seed)
    volumes = footprint.volumes[footprint.locate(sample.points)]
    if np.count_nonzero(volumes) < NEIGHBOURS // 2:
        raise InputError(
            "Hardly any row lies among the randoms: give them in the same columns and units."
        )
    masses = sample.unit * sample.counts * (volumes > 0)
    most = float(weighted_quantiles(volumes, masses, [_HEAVIEST])[0])
    unit = float(np.average(volumes := volumes.clip(max=most), weights=masses))
    corrected = masses * volumes / unit
    density = rows_per_random(footprint, sample.points, masses, most) / unit
    n_rows = sample.n_usable * np.mean(volumes > 0)

    units = request.bandwidths
    if units is None:
        units = drawn.std(axis=0) if request.standardize else np.ones(request.n_features)
    filling = plan_filling(footprint, drawn, units if request.task == "ridges" else None)
    # Each is as heavy as a usual part of the footprint has its rows.
    usual = np.average(volumes / unit, weights=corrected) * masses.sum() / n_rows
    count = int(min(density * filling.volume / usual, _MOST_FILLING * n_rows)) + 1
    even = _even_points(filling, count, seed).astype(rows.points.dtype)
    weigh = partial(_corrections, footprint, most)
    factors = map_rows(weigh, rows.points, "weigh")["volume"] / unit
    own = factors if rows.weights is None else factors * rows.weights
    filled = map_rows(weigh, even, "weigh")["shortfall"] * (density * filling.volume / count)
    (weights,) = hold(da.concatenate([own, filled]))

    dispersion = 1 + n_rows / len(drawn)
    if dispersion > 3:
        warn(
            f"{len(drawn):,} randoms are few for {n_rows:,.0f} rows, so their own noise hides "
            f"faint structure: give ten times the rows, up to {_MOST_RANDOMS:,}, or fit by regions."
        )
    if request.task == "modes":  # A ridge's test measures the rest of the noise where it is.
        dispersion *= most / np.average(volumes, weights=corrected)
    return Corrected(LazyRows(da.concatenate([rows.points, even]), weights), footprint, dispersion)


def _draw(request: FitRequest, table: Table, randoms: Any, seed: int) -> Array:
    """Return some of the ``randoms`` (r, D), in random order."""
    if request.is_paper or request.metric == "cosine" or request.task == "ratios":
        raise InputError(
            "randoms are for clusters and ridges of the default preset and metric: leave them out."
        )
    if request.n_features > _MOST_COLUMNS:
        raise InputError(
            f"Randoms cannot fill more than {_MOST_COLUMNS} columns, and X has "
            f"{request.n_features}: choose fewer."
        )
    given = read_table(randoms)
    points, names, own = given.points, given.names, table.names
    if names and own and set(own) <= set(names):
        points = points[:, [names.index(name) for name in own]].rechunk({1: -1})
    elif (names and own) or points.shape[1] != request.n_features:
        raise InputError(
            f"The randoms have the columns {listing(names or range(points.shape[1]))}, and the "
            f"rows {listing(own or range(request.n_features))}: give both the same."
        )
    size = min(_MOST_RANDOMS, _RANDOMS_PER_ROW * max(len(table.points), NEIGHBOURS))
    drawn = draw_sample(LazyRows(points), size, seed + 1).points
    drawn = drawn[np.abs(drawn[:, 1]) <= 90] if request.geometry == "sphere" else drawn
    if len(drawn) < 4 * NEIGHBOURS or not np.ptp(drawn, axis=0).all():
        raise InputError(
            f"The {len(drawn):,} usable randoms cannot show a footprint: give at least "
            f"{4 * NEIGHBOURS}, and best ten times the rows, which vary in every column."
        )
    return drawn


def _measured(footprint: Footprint) -> Footprint:
    graph, count = Graph(), len(footprint.places)
    held = graph.hold("randoms", footprint)
    radii = graph.run(
        graph.spread("footprint", neighbour_radii, count, task_size(count), held), "footprint"
    )
    if not (found := np.concatenate(radii)).all():
        raise InputError("Many randoms lie in one place: draw them evenly, and round them less.")
    return footprint._replace(radii=found)


def _corrections(footprint: Footprint, most: float, block: Array) -> dict[str, Array]:
    """Return the volume that a row stands for, and the share of that which the limit takes off."""
    volumes = footprint.volumes[footprint.locate(block)]
    shortfalls = np.where(volumes > 0, 1 - most / volumes.clip(most), 1)
    return {"volume": volumes.clip(max=most), "shortfall": shortfalls}


def _even_points(filling: Filling, count: int, seed: int) -> da.Array:
    numbers, size = da.arange(count, chunks=_BLOCK_ROWS), len(filling.low)
    shape = {"chunks": (numbers.chunks[0], (size,)), "new_axis": 1, "meta": np.empty((0, size))}
    return numbers.map_blocks(partial(_draw_block, filling, seed), token="dlsddr-fill", **shape)


def _draw_block(filling: Filling, seed: int, numbers: Array) -> Array:
    axes = range(len(filling.low))
    uniforms = [row_uniforms([seed, 5, axis], numbers[0], len(numbers)) for axis in axes]
    return filling.draw(np.column_stack(uniforms))
