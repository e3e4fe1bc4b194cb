"""The lattice route: in up to three columns, the least-squares spline of all rows."""

from functools import partial

import numpy as np

from dlsddr.core.ascent.field import Fit
from dlsddr.core.fields.spline import spline_fit
from dlsddr.core.jit import plain
from dlsddr.core.sample.rounding import rounding_steps
from dlsddr.core.sample.scaling import Scaler
from dlsddr.core.sample.stream import Prepared, hash_rows
from dlsddr.core.spline.cascade import Plan, make_plan
from dlsddr.core.spline.lattice import lay_out
from dlsddr.core.spline.octree import FittedSpline
from dlsddr.core.spline.validation import balancing_factors
from dlsddr.engine.helper import compile_beside
from dlsddr.engine.run import brief_tasks
from dlsddr.engine.spline import cross_validate_spline, fit_to_all_rows
from dlsddr.errors import warn
from dlsddr.estimators._search import Trial
from dlsddr.estimators._training import Refittable, Training

# The rows on which the folds choose the penalty, and those that balance the columns. More are
# steadier, and these fits already take half of a small table's time.
_VALIDATED_ROWS, _BALANCED_ROWS = 1024, 4096
# The factors on the usual penalty that the folds try. A wider range adds more of their noise.
_PENALTY_FACTORS = np.array([0.85, 1.4])
# Set on the coverage in `benchmarks.accuracy`; more of either gives wider errors or fewer modes.
# A replicate is undersmoothed (Hall), so that it leaves the fit where smoothing has biased that.
_UNDERSMOOTHING = 5
# Its heavy rows must not pass for clumps, so a single count needs so many times the deviance.
_REPLICATE_SPIKE = 2


def balanced_scaler(training: Training) -> Scaler | None:
    """Return the scales that suit a lattice, unless the present ones do or must stay."""
    scaler = training.scaler
    has_depth = scaler.is_sphere and len(scaler.kept) > 2 and not scaler.space.periods.any()
    is_fixed = (scaler.geometry and not has_depth) or training.request.scaling == "common"
    if len(scaler.kept) < 2 or is_fixed:
        return None
    compile_beside("lattice")
    steps = rounding_steps(training.observed.roundings)
    factors = balancing_factors(_first_rows(training, _BALANCED_ROWS), steps)
    if has_depth:  # The projection keeps angles.
        factors[:2] = factors[:2].max()
    return None if factors.min() == 1 else training.scaler.stretched(factors)


def _first_rows(training: Training, count: int) -> Prepared:
    few = training.observed.take(slice(count))
    return Prepared(few.points, few.weights, hash_rows(plain(few.points), training.stream.seed))


def fit_spline(training: Training) -> tuple[FittedSpline, Plan]:
    if training.search.nonnegative:
        warn(
            "nonnegative has no effect on a spline, which has no kernels: "
            'give n_centers or preset="paper" for kernels.'
        )
    compile_beside("lattice")
    lattice = lay_out(training.covered, training.scaler.space)
    step = rounding_steps(training.observed.roundings).min()
    n_rows, is_sensitive = training.total / training.unit, not training.request.cluster_all
    plan = make_plan(lattice, n_rows, step, is_sensitive=is_sensitive)

    rows, search = _first_rows(training, _VALIDATED_ROWS), training.search
    penalties = plan.penalty * _PENALTY_FACTORS
    plans = [plan._replace(penalty=penalty, crowd=np.inf) for penalty in penalties]
    with brief_tasks(True):
        losses = cross_validate_spline(plans, rows, search.n_folds)
    plan = plan._replace(penalty=search.weigh(penalties, losses))
    fitted = fit_to_all_rows(plan, training.rows, training.stream)
    n_centers, width = int(np.count_nonzero(fitted.spline.corrections)), fitted.usual_cell()
    search.record(Trial("spline", n_centers, width, penalties, losses), plan.penalty)
    return fitted, plan


def fit_on_lattice(training: Training) -> Refittable:
    fitted, plan = fit_spline(training)
    # A replicate's heavy rows would pass for finer detail than the rows themselves have.
    deepest = len(list(fitted.spline.levels())) - 1
    thresholds = plan.thresholds._replace(spike=_REPLICATE_SPIKE * plan.thresholds.spike)
    plan = plan._replace(
        deepest=deepest, thresholds=thresholds, penalty=plan.penalty / _UNDERSMOOTHING
    )
    return Refittable(spline_fit(fitted, training.scaler.space), partial(_refit, plan))


def _refit(plan: Plan, training: Training) -> Fit:
    return spline_fit(fit_to_all_rows(plan, training.rows, training.stream), training.scaler.space)
