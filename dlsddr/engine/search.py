"""Graphs on the sample: cross-validation, the final sums, and bootstrap replicates."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.ratios.basis import Basis, Moments, Rows, add_moments
from dlsddr.core.ratios.selection import fold_moments, score_fold
from dlsddr.engine.graph import Graph

_CHUNK_ROWS = 16_384


def cross_validate(
    candidates: Sequence[tuple[Basis, Rows]], penalties: Array, n_folds: int, nonnegative: bool
) -> Array:
    """Return `score_fold`'s results as (candidate, 2, penalty, fold), from a task for each fold."""
    graph, held, scores = Graph(), {}, []
    for basis, rows in candidates:
        if id(rows) not in held:
            held[id(rows)] = graph.hold("rows", rows)
        n_folds = min(n_folds, len(rows.points))
        shared = graph.hold("basis", basis)
        sums = graph.call("fold-moments", fold_moments, shared, held[id(rows)], n_folds)
        scores += [
            graph.call("score-fold", score_fold, shared, sums, fold, penalties, nonnegative)
            for fold in range(n_folds)
        ]
    losses = np.array(graph.run(scores, "select"))
    return losses.reshape(len(candidates), n_folds, 2, -1).transpose(0, 2, 3, 1)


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
        totals.append(graph.reduce("add-moments", add_moments, parts))
    return list(graph.run(totals, "moments"))


def _replicate(function: Callable[[np.random.Generator], Any], seed: int) -> Any:
    return function(np.random.default_rng(seed))


def replicates(
    function: Callable[[np.random.Generator], Any], count: int, rng: np.random.Generator
) -> tuple[Any, ...]:
    """Call ``function`` with ``count`` independent generators, a task for each."""
    graph = Graph()
    shared = graph.hold("sample", function)
    seeds = rng.integers(2**63, size=count).tolist()
    return graph.run([graph.call("bootstrap", _replicate, shared, s) for s in seeds], "bootstrap")
