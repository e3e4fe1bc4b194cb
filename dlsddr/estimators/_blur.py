"""The route of ridges in up to three columns: the rows, blurred as their ridges show best."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dlsddr.core.ascent.field import Fit, Motion
from dlsddr.core.blur.cells import Bounded, Cells, merge_bounded, without_strays
from dlsddr.core.blur.validation import some_tiles
from dlsddr.core.blur.widths import Rung, Widths, choose_widths, plan_ladder
from dlsddr.core.fields.blurred import FARTHEST
from dlsddr.core.filaments.curves import segments_of
from dlsddr.core.filaments.evidence import Threshold, Verdict
from dlsddr.core.jit import Array
from dlsddr.core.modes.basins import parts_of
from dlsddr.core.sample.geometry import Space
from dlsddr.engine.blur import (
    cross_validate_blur,
    gather_cells,
    most_cells,
    search_ladder,
    steered_fit,
)
from dlsddr.engine.helper import compile_beside
from dlsddr.engine.limits import warn_of_limit
from dlsddr.engine.ridges import Ridge, find_meshes, find_network
from dlsddr.estimators._search import Trial
from dlsddr.estimators._training import Fitting, Training

# In rounding steps. A narrower blur would show the grid of recorded values.
_LEAST_WIDTH = 0.65
# The most variance that is added along a ridge, in that of the blur: tried, and on the ladder.
_ELONGATIONS, _ELONGATION = 2.0 ** np.arange(7), 16.0
# In widths, the side of the model's cells, and of those that are held out together.
_FINAL_SIDE, _FOLD_SIDE = 1.2, 0.5
_VALIDATED_CELLS = 6000
# Steering takes so many times the memory of the model. Beyond so many cells, its time counts too.
_STEERING_MEMORY, _MANY_CELLS = 5, 2**18
_MOST_STEPS = 200
#: In standard errors.
USUAL_SIGNIFICANCE = 3.0


def fit_for_ridges(training: Training, ridge: Ridge) -> tuple[Fitting, Verdict]:
    """Also return the verdict at the width that came nearest to having a ridge."""
    compile_beside("blur", dim := ridge.motion.ridge_dim)
    space, floor = training.scaler.space, _LEAST_WIDTH * training.rounding
    share = len(training.distinct) / len(training.sample.points)
    count = len(training.distinct) if training.is_held else int(share * training.sample.n_usable)
    ladder = plan_ladder(space, training.distinct.points, count, floor.min())
    search = partial(_search, space, floor, ridge)
    cells, verdicts = search_ladder(*training.recorded, ladder, search)
    widths = choose_widths(space, ladder, cells, [verdict.evidence for verdict in verdicts], dim)
    if widths is None:
        widths, least = Widths.even(_reference_width(training)), ridge.threshold.least
        failed = (verdict for verdict in verdicts if verdict.significance <= least)
        verdicts = [Verdict.of_nothing(len(floor)), *failed]
    elongation = _choose_elongation(training, floor, ladder, cells, widths, dim)
    refit = partial(_steered, widths, floor, dim, elongation)
    return Fitting(refit(training), refit), max(verdicts, key=lambda each: each.significance)


def fit_on_curves(training: Training) -> Fitting | None:
    """Fit for clusters that are thin curves side by side; None if no curve is found."""
    units = np.ones(len(training.scaler.kept))
    ridge = Ridge(Motion(_MOST_STEPS, 1), units, Threshold(USUAL_SIGNIFICANCE))
    fitting, _ = fit_for_ridges(training, ridge)
    if not (fit := _with_curves(ridge, fitting.fit)).curves:
        return None
    return Fitting(fit, partial(_refit_on_curves, ridge, fitting.refit))


def _refit_on_curves(ridge: Ridge, refit: Callable[[Training], Fit], training: Training) -> Fit:
    return _with_curves(ridge, refit(training))


def _with_curves(ridge: Ridge, fit: Fit) -> Fit:
    curves, _ = find_network(fit, fit.sites.places, ridge)
    starts, ways = segments_of(curves, fit.space)
    if not len(starts):
        return fit
    pairs = parts_of(fit, curves.vertices)[np.c_[starts, starts + 1]]
    return fit._replace(curves=(pairs, curves.vertices[starts] + ways / 2))


def _search(space: Space, floor: Array, ridge: Ridge, cells: Cells) -> Verdict:
    dim = ridge.motion.ridge_dim
    if not len(cells.weights):
        return Verdict.of_nothing(len(floor))
    fit = steered_fit(space, cells, floor, dim, _ELONGATION)
    return (find_network if dim == 1 else find_meshes)(fit, fit.sites.places, ridge)[1]


def _reference_width(training: Training) -> float:
    """Return the width that suits the curvature of a Gaussian (the normal reference rule)."""
    size, count = len(training.scaler.kept), training.total / training.unit
    return float(0.7 * (4 / ((size + 6) * count)) ** (1 / (size + 8)))


def _choose_elongation(
    training: Training,
    floor: Array,
    ladder: Sequence[Rung],
    cells: Sequence[Cells],
    widths: Widths,
    dim: int,
) -> float:
    """Have the folds choose how long the kernels may be."""
    space, search, width = training.scaler.space, training.search, widths.values[-1]
    rung = np.abs([level - np.log2(_FOLD_SIDE * width) for level, _ in ladder]).argmin()
    few = some_tiles(cells[int(rung)], _VALIDATED_CELLS)
    few = few._replace(widths=widths.on_map(space, few.means))
    losses = cross_validate_blur(space, few, floor, dim, _ELONGATIONS, search.n_folds)
    chosen = search.weigh(_ELONGATIONS, losses)
    search.record(Trial("blur", len(few.weights), width, _ELONGATIONS, losses), chosen)
    return chosen


def _steered(widths: Widths, floor: Array, dim: int, elongation: float, training: Training) -> Fit:
    most = most_cells(len(floor)) // _STEERING_MEMORY + 1
    cells, steps = gather_cells(*training.recorded, widths, _FINAL_SIDE, most)
    if not steps and len(cells.weights) > _MANY_CELLS:
        cells = merge_bounded(len(cells.weights) - 1, Bounded(cells)).cells
    # A cell keeps its rows' covariance, so it may be twice as large before the blur must widen.
    if steps > 1:
        warn_of_limit(f"{len(cells.weights):,} kernels")
        cells = cells._replace(widths=cells.widths * 2.0 ** (steps - 1))
    cells = without_strays(cells, FARTHEST)
    return steered_fit(training.scaler.space, cells, floor, dim, elongation)
