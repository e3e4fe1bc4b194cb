"""What a few rows say of a spline's settings: the paper's held-out loss, and its cells' shape."""

import numpy as np

from dlsddr.core.jit import Array
from dlsddr.core.sample.geometry import flat_space
from dlsddr.core.sample.stream import Prepared
from dlsddr.core.spline.cascade import Plan, fit_in_memory, make_plan
from dlsddr.core.spline.evaluation import spline_ratios
from dlsddr.core.spline.lattice import lay_out
from dlsddr.core.spline.octree import Spline, expand

# Set by trial on the hard shapes of `benchmarks.accuracy`. The *balance* is the least mean slope of
# a column over the greatest.
# The most trial fits, and the balance that is near enough. Higher ones cost time.
_TRIALS, _BALANCED = 3, 0.7
# A trial has helped if it raises the balance to this power of the first. Lower rescales less often.
_PROGRESS = 0.8
# A second trial that has not helped gets a third below this balance. Higher stretches thin figures.
_GREAT_IMBALANCE = 0.35
# The most that a column shrinks. Less could press its structure into one cell.
_LEAST_FACTOR = 1 / 16


def row_losses(spline: Spline, points: Array) -> Array:
    """Return ``|g|^2 + 2 div g`` (n,) for the gradient g of the log density."""
    unit = np.eye(points.shape[1], dtype=int)
    first, second = np.hsplit(spline_ratios(expand(spline), np.r_[unit, 2 * unit], points), 2)
    # The second ratio is the derivative of g, plus its square.
    return np.asarray((2 * second - first**2).sum(axis=1))


def score_folds(plan: Plan, n_folds: int, rows: Prepared) -> Array:
    """Return the mean loss (n_folds,) on each fold, of a fit to the others.

    A small fit is mostly overhead. So the lattice is repeated along one axis, each copy gets the
    rows less one fold, and all are fitted as one spline.
    """
    lattice, folds = plan.lattice, rows.folds(n_folds)
    is_repeated = np.arange(len(lattice.roots)) == lattice.roots.argmin()  # It has a single root.
    repeated = lattice._replace(roots=np.where(is_repeated, n_folds, lattice.roots))
    step = is_repeated * lattice.sides
    copies, kept = np.nonzero(np.arange(n_folds)[:, None] != folds)
    training = rows.take(kept)._replace(points=rows.points[kept] + np.outer(copies, step))
    spline = fit_in_memory(plan._replace(lattice=repeated), training).spline
    losses = row_losses(spline, rows.points + np.outer(folds, step))
    totals = np.bincount(folds, rows.weights, n_folds)
    return np.bincount(folds, rows.weights * losses, n_folds) / np.where(totals > 0, totals, 1)


def balancing_factors(rows: Prepared, steps: Array) -> Array:
    """Return the factors (D,), at most 1, that make the log density as steep along every column.

    Cells are cubes, and the columns' spreads say little of how fine their structure is. ``steps``
    (D,) are those of their rounding.
    """
    size = len(steps)
    factors, unit = np.ones(size), np.eye(size, dtype=int)
    balances = []
    for _ in range(_TRIALS):  # the first blurs the finer columns most
        points = rows.points * factors
        lattice = lay_out(np.quantile(points, [0, 1], axis=0), flat_space(size))
        plan = make_plan(lattice, rows.weights.sum(), (steps * factors).min())
        tree = expand(fit_in_memory(plan, rows._replace(points=points)).spline)
        slopes = rows.weights @ np.abs(spline_ratios(tree, unit, points))
        balances.append(slopes.min() / (slopes.max() + 1e-300))
        if balances[-1] > _BALANCED:
            return factors
        # A thin figure is as steep as the cells allow, in any scales. But so is a blob that the
        # trial has blurred, which only a great imbalance can do twice.
        is_stuck = len(balances) > 1 and balances[-1] < balances[0] ** _PROGRESS
        if is_stuck and (len(balances) == _TRIALS or balances[0] > _GREAT_IMBALANCE):
            return np.ones(size)
        factors = factors * slopes
        factors = np.maximum(factors / factors.max(), _LEAST_FACTOR)
        if len(balances) > 1 and not is_stuck:
            break
    return factors
