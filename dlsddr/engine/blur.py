"""Graphs that gather the rows in cells, blur those, and search a series of octaves."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from dlsddr.core.ascent.field import Fit
from dlsddr.core.blur import steering
from dlsddr.core.blur.cells import Bounded, Cells, coarsen, merge_bounded, rounded
from dlsddr.core.blur.steering import Steering
from dlsddr.core.blur.validation import held_out_loss, split_fold
from dlsddr.core.blur.widths import Octave, Widths, bin_octaves, cells_at, merge_octaves
from dlsddr.core.fields.blurred import blurred_fit
from dlsddr.core.jit import Array, concatenate
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.sampling import Block
from dlsddr.core.sample.stream import Stream
from dlsddr.engine.features import task_size
from dlsddr.engine.graph import Graph, within_task
from dlsddr.engine.limits import model_bytes
from dlsddr.engine.sweep import LazyRows


def search_octaves(
    rows: LazyRows, stream: Stream, octaves: Sequence[Octave], search: Callable[[Cells], Any]
) -> tuple[Sequence[Cells], Sequence[Any]]:
    """Return the cells of each octave, and what ``search`` finds in them, from a task for each."""
    graph, binned = rows.each_block("bin", partial(_bin_octaves, octaves, stream), merge_octaves)
    totals = graph.shuffle("merge-bin", merge_octaves, binned, len(octaves), 8)
    found = [graph.call("try-width", partial(_search, search), total) for total in totals]
    cells, answers = zip(*graph.run(found, "widths"), strict=True)
    return cells, answers


def _bin_octaves(octaves: Sequence[Octave], stream: Stream, block: Block) -> list[Cells]:
    return bin_octaves(octaves, stream.space, stream(block))


def _search(search: Callable[[Cells], Any], total: list[Cells]) -> tuple[Cells, Any]:
    cells = rounded(total[0])
    return cells, within_task(search, cells)


def most_cells(size: int) -> int:
    """A cell has a corner and its moments, and its kernel is stored beside them."""
    return max(model_bytes() // (8 * (2 * size**2 + 4 * size + 5)), 1)


def gather_cells(rows: LazyRows, stream: Stream, widths: Widths, side: float, most: int) -> Bounded:
    """Return at ``most`` so many cells, whose ``side`` is given in their ``widths``."""
    step = partial(_bin_block, widths, side, most, stream)
    cells, steps = rows.sweep("bin", step, partial(merge_bounded, most))
    return Bounded(rounded(cells), steps)


def _bin_block(widths: Widths, side: float, most: int, stream: Stream, block: Block) -> Bounded:
    return merge_bounded(most, Bounded(cells_at(widths, stream.space, stream(block), side)))


def steered_fit(space: Space, cells: Cells, min_widths: Array, dim: int, elongation: float) -> Fit:
    """Blur the ``cells`` along the ridges of ``dim`` dimensions that a round blur shows."""
    graph, held, steered = _steer(space, cells, min_widths, dim)
    fit = graph.call("blur", partial(_finish, space, min_widths, elongation), held, *steered)
    return graph.run([fit], "blur")[0]


def _steer(
    space: Space, cells: Cells, min_widths: Array, dim: int
) -> tuple[Graph, TaskRef, list[TaskRef]]:
    graph, count = Graph(), len(cells.weights)
    held, most = graph.hold("cells", cells), task_size(count)
    pilot = graph.call("blur", partial(_pilot, space, min_widths), held)
    votes = graph.spread("vote", steering.cast_votes, count, most, pilot, held, dim)
    added = graph.call("merge-vote", partial(steering.add_votes, space), held, *votes)
    return graph, held, graph.spread("steer", steering.steer, count, most, added, held, dim)


def _pilot(space: Space, min_widths: Array, cells: Cells) -> Any:
    return blurred_fit(
        space, cells, steering.round_kernels(cells, min_widths, steering.PILOT)
    ).field


def _finish(
    space: Space, min_widths: Array, elongation: float, cells: Cells, *parts: Steering
) -> Fit:
    means, kernels = steering.steered_kernels(cells, min_widths, concatenate(parts), elongation)
    return blurred_fit(space, cells._replace(means=means), kernels)


def cross_validate_blur(
    space: Space, cells: Cells, min_widths: Array, dim: int, elongations: Array, n_folds: int
) -> Array:
    """Return the held-out losses (elongation, fold) of fine ``cells``; each fold is a task."""
    graph, score = Graph(), partial(within_task, _score_fold, space, min_widths, dim, elongations)
    held = graph.hold("cells", cells)
    folds = [graph.call("score-fold", score, held, fold, n_folds) for fold in range(n_folds)]
    return np.array(graph.run(folds, "folds")).T


def _score_fold(
    space: Space,
    min_widths: Array,
    dim: int,
    elongations: Array,
    cells: Cells,
    fold: int,
    n_folds: int,
) -> list[float]:
    fitted, held = split_fold(cells, fold, n_folds)
    if not (len(fitted.weights) and len(held.weights)):
        return [0.0] * len(elongations)
    graph, _, steered = _steer(space, fitted := coarsen(fitted), min_widths, dim)
    parts, usual = graph.run(steered, "blur"), np.median(cells.weights)
    fits = (_finish(space, min_widths, elongation, fitted, *parts) for elongation in elongations)
    return [held_out_loss(fit.field, held, usual) for fit in fits]
