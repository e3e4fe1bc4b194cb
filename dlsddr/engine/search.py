"""Graphs for kernels: cross-validation, and the sums G and h. Also bootstrap replicates."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.ratios.basis import Basis, Moments, Rows, add_moments
from dlsddr.core.ratios.selection import fold_moments, score_fold
from dlsddr.core.sample.sampling import Block
from dlsddr.core.sample.stream import Stream
from dlsddr.engine.graph import Graph, within_task
from dlsddr.engine.sweep import LazyRows

_CHUNK_ROWS, _FOLDED_VALUES = 16_384, 2**21


def cross_validate(
    candidates: Sequence[tuple[Basis, Rows | list[Moments]]],
    penalties: Array,
    n_folds: int,
    nonnegative: bool,
) -> list[Array]:
    """Return `score_fold` (2, penalty, fold) of each basis, on rows or on their folds' sums."""
    graph, held, scores = Graph(), {}, []
    for basis, rows in candidates:
        if id(rows) not in held:
            held[id(rows)] = graph.hold("rows", rows)
        shared, sums, count = graph.hold("basis", basis), held[id(rows)], len(rows)
        if isinstance(rows, Rows):
            count = min(n_folds, len(rows.points))
            sums = graph.call("fold-moments", fold_moments, shared, sums, count)
        score = partial(score_fold, penalties=penalties, nonnegative=nonnegative)
        scores.append([graph.call("score-fold", score, shared, sums, k) for k in range(count)])
    losses = iter(graph.run([task for folds in scores for task in folds], "select"))
    return [np.stack([next(losses) for _ in folds], axis=-1) for folds in scores]


def _moments(basis: Basis, rows: Rows) -> Moments:
    return basis.moments(rows)


def total_moments(problems: Sequence[tuple[Basis, Rows]]) -> list[Moments]:
    """Sum each basis's moments over chunks of its rows, in a tree."""
    graph, held, totals = Graph(), {}, []
    for basis, rows in problems:
        if id(rows) not in held:
            starts = range(0, len(rows.points), _CHUNK_ROWS)
            held[id(rows)] = [
                graph.hold("rows", rows.take(slice(at, at + _CHUNK_ROWS))) for at in starts
            ]
        shared = graph.hold("basis", basis)
        parts = [graph.call("moments", _moments, shared, chunk) for chunk in held[id(rows)]]
        totals.append(graph.reduce("merge-moments", add_moments, parts))
    return list(graph.run(totals, "moments"))


Problem = tuple[Basis, Callable[[Array, Array], Rows]]


def sum_over_rows(
    problems: Sequence[Problem], rows: LazyRows, stream: Stream, n_folds: int
) -> list[list[Moments]]:
    """Return each basis's moments in each fold of all rows, or in one if folds would be too large.

    A problem's function turns working points and their weights into what the basis is fitted to.
    """
    values = sum(len(basis.centers) ** 2 for basis, _ in problems)
    n_folds = n_folds if n_folds * values <= _FOLDED_VALUES else 1
    return rows.sweep("moments", partial(_block_moments, problems, stream, n_folds), _add_folds)


def _block_moments(
    problems: Sequence[Problem], stream: Stream, n_folds: int, block: Block
) -> list[list[Moments]]:
    rows = stream(block)
    own = rows.folds(n_folds)
    folds = [rows.take(own == fold) for fold in range(n_folds)]
    return [[basis.moments(make(*fold[:2])) for fold in folds] for basis, make in problems]


def _add_folds(*parts: list[list[Moments]]) -> list[list[Moments]]:
    return [
        [add_moments(*fold) for fold in zip(*problem, strict=True)]
        for problem in zip(*parts, strict=True)
    ]


def replicates(
    function: Callable[[int], Any], seeds: list[int], *, as_tasks: bool
) -> Sequence[Any]:
    """Call ``function`` with each seed: in a task each, or here if it runs graphs of its own."""
    if not as_tasks:
        return [function(seed) for seed in seeds]
    graph = Graph()
    shared = graph.hold("sample", function)
    return graph.run([graph.call("bootstrap", within_task, shared, s) for s in seeds], "bootstrap")
