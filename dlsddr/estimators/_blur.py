"""The route of ridges in up to three columns: the rows, blurred as their ridges show best."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dlsddr.core.ascent.field import AscentOptions, Fit
from dlsddr.core.blur.cells import Bounded, Cells, merge_bounded, without_outliers
from dlsddr.core.blur.validation import some_tiles
from dlsddr.core.blur.widths import Octave, Widths, choose_widths, plan_octaves
from dlsddr.core.fields.blurred import FARTHEST
from dlsddr.core.filaments.curves import segments_of
from dlsddr.core.filaments.evidence import Assessment, Threshold
from dlsddr.core.jit import Array
from dlsddr.core.modes.basins import parts_of
from dlsddr.core.sample.geometry import Space
from dlsddr.engine.blur import (
    cross_validate_blur,
    gather_cells,
    most_cells,
    search_octaves,
    steered_fit,
)
from dlsddr.engine.helper import compile_beside
from dlsddr.engine.limits import warn_of_limit
from dlsddr.engine.ridges import Ridge, find_meshes, find_network
from dlsddr.estimators._search import Trial
from dlsddr.estimators._training import Refittable, Training

#: In standard errors: the default of ``min_significance``.
USUAL_SIGNIFICANCE = 3.0
# The default of a ridge's ``max_iter``, for curves that are clusters.
_MOST_STEPS = 200

# Set by trial on `benchmarks.maps`.
# In rounding steps. A narrower blur would show the grid of recorded values.
_LEAST_WIDTH = 0.65
# The most variance that is added along a ridge, in that of the blur: what the folds try, and what
# the octaves are searched with. More gathers sparser curves, and costs time.
_ELONGATIONS, _ELONGATION = 2.0 ** np.arange(7), 16.0
# In widths, the side of the model's cells, and of those that are held out together. Smaller ones
# cost time, and let a clump lie in several folds.
_FINAL_SIDE, _FOLD_SIDE = 1.2, 0.5
# The share of the normal reference width that is taken, as that rule smooths all but a Gaussian.
_REFERENCE_SHARE = 0.7

# Limits of time and memory. The folds see so many cells.
_VALIDATED_CELLS = 6000
# Steering takes so many times the memory of the model. Beyond so many cells, its time counts too.
_STEERING_MEMORY, _MANY_CELLS = 5, 2**18


def fit_for_ridges(training: Training, ridge: Ridge) -> tuple[Refittable, Assessment]:
    """Also return the assessment at the width that came nearest to having a ridge."""
    compile_beside("blur", dim := ridge.options.ridge_dim)
    space, min_widths = training.scaler.space, _LEAST_WIDTH * training.rounding
    share = len(training.distinct) / len(training.sample.points)
    count = len(training.distinct) if training.is_held else int(share * training.sample.n_usable)
    octaves = plan_octaves(space, training.distinct.points, count, min_widths.min())
    search = partial(_search, space, min_widths, ridge)
    cells, assessments = search_octaves(*training.recorded, octaves, search)
    widths = choose_widths(
        space, octaves, cells, [assessment.evidence for assessment in assessments], dim
    )
    if widths is None:
        widths, least = Widths.even(_reference_width(training)), ridge.threshold.least
        failed = (assessment for assessment in assessments if assessment.significance <= least)
        assessments = [Assessment.of_nothing(len(min_widths)), *failed]
    elongation = _choose_elongation(training, min_widths, octaves, cells, widths, dim)
    refit = partial(_steered, widths, min_widths, dim, elongation)
    return Refittable(refit(training), refit), max(assessments, key=lambda each: each.significance)


def fit_on_curves(training: Training) -> Refittable | None:
    """Fit for clusters that are thin curves side by side; None if no curve is found."""
    units = np.ones(len(training.scaler.kept))
    ridge = Ridge(AscentOptions(_MOST_STEPS, 1), units, Threshold(USUAL_SIGNIFICANCE))
    fitting, _ = fit_for_ridges(training, ridge)
    if not (fit := _with_curves(ridge, fitting.fit)).curves:
        return None
    return Refittable(fit, partial(_refit_on_curves, ridge, fitting.refit))


def _refit_on_curves(ridge: Ridge, refit: Callable[[Training], Fit], training: Training) -> Fit:
    return _with_curves(ridge, refit(training))


def _with_curves(ridge: Ridge, fit: Fit) -> Fit:
    curves, _ = find_network(fit, fit.sites.places, ridge)
    starts, ways = segments_of(curves, fit.space)
    if not len(starts):
        return fit
    pairs = parts_of(fit, curves.vertices)[np.c_[starts, starts + 1]]
    return fit._replace(curves=(pairs, curves.vertices[starts] + ways / 2))


def _search(space: Space, min_widths: Array, ridge: Ridge, cells: Cells) -> Assessment:
    dim = ridge.options.ridge_dim
    if not len(cells.weights):
        return Assessment.of_nothing(len(min_widths))
    fit = steered_fit(space, cells, min_widths, dim, _ELONGATION)
    return (find_network if dim == 1 else find_meshes)(fit, fit.sites.places, ridge)[1]


def _reference_width(training: Training) -> float:
    """Return the width that suits the curvature of a Gaussian (the normal reference rule)."""
    size, count = len(training.scaler.kept), training.total / training.unit
    return float(_REFERENCE_SHARE * (4 / ((size + 6) * count)) ** (1 / (size + 8)))


def _choose_elongation(
    training: Training,
    min_widths: Array,
    octaves: Sequence[Octave],
    cells: Sequence[Cells],
    widths: Widths,
    dim: int,
) -> float:
    """Have the folds choose how long the kernels may be."""
    space, search, width = training.scaler.space, training.search, widths.values[-1]
    octave = np.abs([level - np.log2(_FOLD_SIDE * width) for level, _ in octaves]).argmin()
    few = some_tiles(cells[int(octave)], _VALIDATED_CELLS)
    few = few._replace(widths=widths.on_map(space, few.means))
    losses = cross_validate_blur(space, few, min_widths, dim, _ELONGATIONS, search.n_folds)
    chosen = search.weigh(_ELONGATIONS, losses)
    search.record(Trial("blur", len(few.weights), width, _ELONGATIONS, losses), chosen)
    return chosen


def _steered(
    widths: Widths, min_widths: Array, dim: int, elongation: float, training: Training
) -> Fit:
    most = most_cells(len(min_widths)) // _STEERING_MEMORY + 1
    cells, steps = gather_cells(*training.recorded, widths, _FINAL_SIDE, most)
    if not steps and len(cells.weights) > _MANY_CELLS:
        cells = merge_bounded(len(cells.weights) - 1, Bounded(cells)).cells
    # A cell keeps its rows' covariance, so it may be twice as large before the blur must widen.
    if steps > 1:
        warn_of_limit(f"{len(cells.weights):,} kernels")
        cells = cells._replace(widths=cells.widths * 2.0 ** (steps - 1))
    cells = without_outliers(cells, FARTHEST)
    return steered_fit(training.scaler.space, cells, min_widths, dim, elongation)
