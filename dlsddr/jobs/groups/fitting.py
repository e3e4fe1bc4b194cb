"""The graphs that bring each batch its rows, and have it fitted."""

import logging
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dlsddr.core.sample.sampling import Block
from dlsddr.engine.regroup import NamedRows, exchange, join_splits, rounds, split_rows
from dlsddr.engine.run import compute, stage
from dlsddr.engine.sweep import LazyRows, choose_block_rows
from dlsddr.io.stored.groups import for_each
from dlsddr.io.table.held import hold
from dlsddr.jobs.groups.batches import BatchFitter, Report
from dlsddr.jobs.groups.plan import Batch, GroupCounts


def fit_batches(
    fitter: BatchFitter, batches: list[Batch], rows: LazyRows, counts: GroupCounts, resumes: bool
) -> list[Report]:
    """The ``rows`` have their groups and their numbers beside them."""
    kept = partial(for_each, lambda batch: fitter.scratch.get(f"report-{batch.number}"))
    reports: list[Any] = kept(batches) if resumes else [None] * len(batches)
    left = [batch for batch in batches if reports[batch.number] is None]
    if len(left) < len(batches):
        done = len(batches) - len(left), len(batches)
        logging.getLogger("dlsddr").info("Resuming: %d of %d batches of groups are done.", *done)
    small, width = [batch for batch in left if not batch.is_large], rows.points.shape[1] + 2
    with stage("fit"):
        for run in rounds([width * counts.sizes[b.first : b.stop].sum() for b in small]):
            for batch, report in zip(
                small[run], _fit_small(fitter, small[run], rows, counts), strict=True
            ):
                reports[batch.number] = report
        for batch in (batch for batch in left if batch.is_large):
            reports[batch.number] = fitter.large(batch, _rows_of(batch, rows, counts))
    return reports


def _blocks_with(first: int, stop: int, rows: LazyRows, counts: GroupCounts) -> LazyRows:
    """If the rows come group by group, few blocks have these groups."""
    low, high = counts.spans.T
    return rows.take_blocks(np.flatnonzero((low < stop) & (high >= first)).tolist() or [0])


def _fit_small(
    fitter: BatchFitter, batches: list[Batch], rows: LazyRows, counts: GroupCounts
) -> tuple[Report, ...]:
    targets = np.full(len(counts.sizes), -1, np.int32)
    for target, batch in enumerate(batches):
        targets[batch.first : batch.stop] = target
    rows = _blocks_with(batches[0].first, batches[-1].stop, rows, counts)
    graph, splits = rows.each_block(
        "sort-groups", partial(_split, targets, len(batches)), join_splits
    )
    fit, own = graph.hold("fitter", fitter), exchange(graph, splits, len(batches))
    tasks = [
        graph.call("fit-groups", partial(_fit, b), fit, at)
        for b, at in zip(batches, own, strict=True)
    ]
    return graph.run(tasks, "fit")


def _fit(batch: Batch, fitter: BatchFitter, rows: list[NamedRows]) -> Report:
    return fitter.small(batch, rows)


def _split(
    targets: np.ndarray, count: int, block: Block, groups: np.ndarray, numbers: np.ndarray
) -> list[NamedRows]:
    rows = {"points": block.points, "group": groups, "number": numbers}
    rows |= {} if block.weights is None else {"weights": block.weights}
    return split_rows(rows, targets[groups], count)


def _rows_of(batch: Batch, rows: LazyRows, counts: GroupCounts) -> LazyRows:
    """Return those of a large group, which are held for all the passes of its fit."""
    rows = _blocks_with(batch.first, batch.stop, rows, counts)
    groups, numbers = rows.others
    is_own = groups == batch.first
    each = is_own.map_blocks(partial(np.sum, keepdims=True), chunks=(1,), dtype=int)
    lengths = tuple(compute(each, stage="groups")[0].tolist())

    def own(values: da.Array) -> da.Array:
        axes = "ij"[: values.ndim]
        chosen = da.blockwise(
            _where, axes, values, axes, is_own, "i", meta=values._meta, adjust_chunks={"i": lengths}
        )
        return chosen.blocks[np.flatnonzero(lengths).tolist()]

    weights = None if rows.weights is None else own(rows.weights)
    points, weights, numbers = hold(own(rows.points), weights, own(numbers))
    return LazyRows(points, weights).in_blocks(choose_block_rows(points)).beside(numbers)


def _where(values: np.ndarray, is_own: np.ndarray) -> np.ndarray:
    return values[is_own]
