"""``preset="auto"``: kernels fitted by LSDDR on top of a base, a pilot mixture or one Gaussian."""

from functools import partial
from typing import cast

import numpy as np

from dlsddr.core.fields.paper import PaperRecipe
from dlsddr.core.fields.smooth import MOST_CENTERS, SmoothField, SmoothRecipe
from dlsddr.core.mixture.em import Kernels
from dlsddr.core.mixture.growth import grow_mixture, single_kernel
from dlsddr.core.mixture.student import GAUSSIAN_DOF, Mixture, mixture_ratio, separation
from dlsddr.core.ratios.basis import DerivativeBasis, GradientBasis, Rows
from dlsddr.core.ratios.centers import place_centers
from dlsddr.core.ratios.kernel_sums import Ratios
from dlsddr.core.ratios.log_density import bare
from dlsddr.core.ratios.subspace import Subspace, choose_subspace
from dlsddr.core.sample.observations import Observations
from dlsddr.engine.search import total_moments
from dlsddr.estimators._search import Choice, Search, name_derivative

_PENALTIES = np.logspace(-8, 2, 21)
# Widths are multiples of the spacing of the centres. Narrower kernels leave holes between them,
# so finer structure has to come from more centres.
_WIDTH_LIMITS = (0.7, 16.0)
_ROOT_TWO = np.sqrt(2)
_ROWS_PER_CENTER = 25
_FIRST_CENTERS = 100
_CORRECTION_CENTERS = 48
_SEARCH_ROWS, _RATIO_ROWS, _CORRECTION_ROWS = 40_000, 15_000, 8_000
_SUBSPACE_KERNELS = 32
_SEPARATE = 0.9


def fit_for_modes(
    observed: Observations, search: Search, n_centers: int | None, rng: np.random.Generator
) -> tuple[SmoothField, SmoothRecipe]:
    """Fit the pilot, and correct it with kernels where held-out rows ask for that."""
    pilot = grow_mixture(observed, rng)
    searched = observed.take(slice(max(_CORRECTION_ROWS, _ROWS_PER_CENTER * (n_centers or 0))))
    subspace = choose_subspace(searched, pilot, _gaussian(searched))
    count = n_centers or _affordable(_CORRECTION_CENTERS, len(searched))
    _, choice = _search_kernels(
        subspace, subspace.rows(searched, pilot.mixture), search, count, [1, 2], rng
    )
    return _finish(observed, pilot, subspace, search, choice, len(searched))


def fit_for_ridges(
    observed: Observations, search: Search, n_centers: int | None, rng: np.random.Generator
) -> tuple[SmoothField, SmoothRecipe]:
    """Fit kernels on top of one Gaussian.

    The pilot's straight kernels would give a ridge corners, so it only picks the directions.
    """
    few, gaussian = observed.take(slice(_CORRECTION_ROWS)), _gaussian(observed)
    subspace = choose_subspace(few, grow_mixture(few, rng, _SUBSPACE_KERNELS), gaussian)
    searched = observed.take(slice(_SEARCH_ROWS))
    choice = _refine_centers(
        subspace, subspace.rows(searched, gaussian.mixture), search, n_centers, rng
    )
    return _finish(observed, gaussian, subspace, search, choice, len(searched))


def _gaussian(observed: Observations) -> Kernels:
    """Fit one Gaussian, unmoved by wild rows."""
    robust = single_kernel(observed)
    white = (observed.points - robust.means) @ robust.mixture.whiteners[0].T
    tame = observed.take(np.mean(white**2, axis=1) < 100)
    return single_kernel(tame if len(tame) else observed, GAUSSIAN_DOF)


def _search_kernels(
    subspace: Subspace,
    rows: Rows,
    search: Search,
    count: int,
    factors: list[float],
    rng: np.random.Generator,
) -> tuple[float, Choice]:
    centers, spacing = place_centers(rows.points, count, rng)
    spacing = np.maximum(spacing, subspace.resolution)
    problems = {"gradient": (lambda factor: GradientBasis(centers, factor * spacing), rows)}
    return search.over_widths(problems, factors, _PENALTIES, _WIDTH_LIMITS)["gradient"]


def _affordable(count: int, n_rows: int) -> int:
    return min(count, max(n_rows // 8, min(n_rows // 3, 30), 1))


def _refine_centers(
    subspace: Subspace, rows: Rows, search: Search, n_centers: int | None, rng: np.random.Generator
) -> Choice:
    """Double the centres for as long as that clearly lowers the loss."""
    count = n_centers or _affordable(_FIRST_CENTERS, len(rows.points))
    most = n_centers or min(MOST_CENTERS, len(rows.points) // _ROWS_PER_CENTER)
    factors = [1, _ROOT_TWO, 2, 2 * _ROOT_TWO]
    factor, best = _search_kernels(subspace, rows, search, count, factors, rng)
    while (
        _ROOT_TWO * count <= most and best.trial.basis.width > factor * subspace.resolution * 1.01
    ):
        count, factors = min(2 * count, most), [factor, factor * _ROOT_TWO]
        factor, finer = _search_kernels(subspace, rows, search, count, factors, rng)
        if not finer.beats(best.fold_losses):
            break
        best = finer
    return best


def _finish(
    observed: Observations,
    base: Kernels,
    subspace: Subspace,
    search: Search,
    choice: Choice,
    n_searched: int,
) -> tuple[SmoothField, SmoothRecipe]:
    """Solve on all the rows for the kernels chosen, if they are worth having."""
    basis = cast(GradientBasis, choice.trial.basis)
    if not choice.beats(0.0):
        recipe = SmoothRecipe(base, subspace, None, np.inf, search.nonnegative, observed.curvature)
        return SmoothField(bare(base.mixture, observed.curvature)), recipe
    search.chosen.append(choice)
    # The penalty is a prior, whose weight falls as rows are added.
    penalty = choice.penalty * n_searched / len(observed)
    recipe = SmoothRecipe(base, subspace, basis, penalty, search.nonnegative, observed.curvature)
    (moments,) = total_moments([(basis, subspace.rows(observed, base.mixture))])
    return recipe.from_moments(moments), recipe


def fit_ratios(
    observed: Observations,
    indices: list[tuple[int, ...]],
    search: Search,
    n_centers: int | None,
    rng: np.random.Generator,
) -> tuple[Mixture, Ratios]:
    """Fit each ratio in ``indices`` by itself, as the ratio of a base plus a kernel sum."""
    searched = observed.take(slice(_RATIO_ROWS))
    base = grow_mixture(observed, rng).mixture
    # The pilot suits separate lumps. It tiles a skewed or bent one, which leaves ripples.
    if separation(base, observed.points[:2000]) < _SEPARATE:
        base = _gaussian(observed).mixture
    count = n_centers or _affordable(_FIRST_CENTERS, len(observed))
    centers, spacing = place_centers(observed.points, count, rng)

    def make_basis(index: tuple[int, ...], factor: float) -> DerivativeBasis:
        width = factor * float(max(np.median(spacing), np.sqrt(12 * observed.floor.min())))
        return DerivativeBasis(centers, width, index, gain=width ** sum(index))

    def make_rows(index: tuple[int, ...], rows: Observations) -> Rows:
        return Rows(rows.points, rows.weights, mixture_ratio(base, rows.points, index))

    problems = {
        name_derivative(i): (partial(make_basis, i), make_rows(i, searched)) for i in indices
    }
    best = search.over_widths(problems, [2, 4, 8], _PENALTIES, _WIDTH_LIMITS).values()
    search.chosen += [choice for _, choice in best if choice.beats(0.0)]
    bases = [make_basis(index, factor) for index, (factor, _) in zip(indices, best, strict=True)]
    penalties: list[float] = [c.penalty if c.beats(0.0) else np.inf for _, c in best]
    moments = total_moments([(basis, make_rows(basis.index, observed)) for basis in bases])
    return base, PaperRecipe(bases, penalties, False).from_moments(moments).ratios
