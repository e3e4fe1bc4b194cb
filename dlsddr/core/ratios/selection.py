"""Solve for coefficients from moments, and score them on held-out moments."""

from itertools import pairwise

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.ratios.basis import Basis, Moments, Rows, add_moments


def fold_slices(n_rows: int, n_folds: int) -> list[slice]:
    """Cut shuffled rows into folds."""
    edges = np.linspace(0, n_rows, min(n_folds, n_rows) + 1).astype(int)
    return [slice(start, stop) for start, stop in pairwise(edges)]


def fold_moments(basis: Basis, rows: Rows, n_folds: int) -> list[Moments]:
    return [basis.moments(rows.take(fold)) for fold in fold_slices(len(rows.points), n_folds)]


def solve(moments: Moments, penalties: Array, nonnegative: bool = False) -> Array:
    """Return the coefficients theta for each penalty lambda, (p, penalties)."""
    return _solve(moments, penalties, nonnegative)[0]


def _solve(moments: Moments, penalties: Array, nonnegative: bool) -> tuple[Array, Array]:
    """Also return the effective number of parameters. One eigendecomposition serves all."""
    values, vectors = np.linalg.eigh(moments.gram / moments.weight)
    shifted = np.maximum(values, 0)[:, None] + penalties
    target = vectors.T @ moments.target / moments.weight
    freedom = (np.maximum(values, 0)[:, None] / shifted).sum(axis=0)
    if not nonnegative or not len(target):
        return vectors @ (target[:, None] / shifted), freedom
    from scipy.optimize import nnls  # slow to import

    # The same quadratic, written as a least-squares problem.
    roots, limit = np.sqrt(shifted).T, 100 * len(target)
    solutions = [nnls((vectors * root).T, target / root, maxiter=limit)[0] for root in roots]
    return np.column_stack(solutions), freedom


def score_fold(
    basis: Basis, folds: list[Moments], held_out: int, penalties: Array, nonnegative: bool
) -> Array:
    """Fit on the other folds; return CV(t) on fold ``held_out`` and the effective parameters.

    The result has shape (2, penalties).
    """
    usable = basis.usable_without(held_out)
    training, test = (
        Moments(moments.gram[usable][:, usable], moments.target[usable], moments.weight)
        for moments in (add_moments(*folds[:held_out], *folds[held_out + 1 :]), folds[held_out])
    )
    coefficients, freedom = _solve(training, penalties, nonnegative)
    squares = np.einsum("pl,pl->l", coefficients, test.gram @ coefficients)
    return np.array([(squares - 2 * test.target @ coefficients) / test.weight, freedom])
