"""``preset="auto"``: a pilot mixture as the base, and kernels fitted by LSDDR on top of it."""

from functools import partial

import numpy as np

from dlsddr.core.basis import DerivativeBasis, GradientBasis, Rows
from dlsddr.core.centers import place_centers
from dlsddr.core.em import Kernels
from dlsddr.core.evidence import Evidence
from dlsddr.core.growth import grow_mixture, polish, single_kernel
from dlsddr.core.lens import Lens, choose_lens
from dlsddr.core.mixture import GAUSSIAN_DOF, Mixture, mixture_ratio
from dlsddr.core.potential import Potential, bare
from dlsddr.core.ratios import Ratios
from dlsddr.core.refit import PotentialRecipe, RatiosRecipe
from dlsddr.core.selection import fold_slices
from dlsddr.engine.search import total_moments
from dlsddr.estimators._search import Choice, Search, name_derivative

_PENALTIES = np.logspace(-8, 2, 21)
# Widths are multiples of the spacing of the centres. Narrower kernels leave holes between them,
# so finer structure has to come from more centres.
_WIDTH_LIMITS = (0.7, 16.0)
_ROOT_TWO = np.sqrt(2)
_ROWS_PER_CENTER = 14
_FIRST_CENTERS, _MOST_CENTERS = 100, 1600
_CORRECTION_CENTERS = 48
_SEARCH_ROWS, _CORRECTION_ROWS = 30_000, 8_000
# The pilot's kernels are straight, so its ridges have corners. It has to fit this much better.
_CORNERS_HANDICAP = 1.15


def fit_for_modes(
    evidence: Evidence, search: Search, n_centers: int | None, rng: np.random.Generator
) -> tuple[Potential, PotentialRecipe]:
    """Fit the pilot, and correct it with kernels where held-out rows ask for that."""
    pilot = grow_mixture(evidence, rng)
    lens = choose_lens(evidence, pilot, _gaussian(evidence))
    return _correct(evidence, pilot, lens, search, n_centers or _CORRECTION_CENTERS, rng)


def fit_for_ridges(
    evidence: Evidence, search: Search, n_centers: int | None, rng: np.random.Generator
) -> tuple[Potential, PotentialRecipe]:
    """Fit kernels on top of one Gaussian, or on top of the pilot if that is far better."""
    searched = evidence.take(slice(_SEARCH_ROWS))
    held_out = fold_slices(len(searched), search.n_folds)[0]
    pilot = grow_mixture(evidence.take(slice(held_out.stop, None)), rng)
    gaussian = _gaussian(evidence)
    lens = choose_lens(evidence, pilot, gaussian)
    choice = _refine_centers(lens.rows(searched, gaussian.mixture), search, n_centers, rng)
    coarse, fine = (lens.loss(searched.take(held_out), k.mixture) for k in (gaussian, pilot))
    direct = coarse + min(choice.fold_losses[0], 0)
    if len(pilot) > 1 and fine < min(_CORNERS_HANDICAP * direct, direct):
        count = n_centers or len(choice.trial.basis.centers)
        return _correct(evidence, polish(evidence, pilot), lens, search, count, rng)
    return _finish(evidence, gaussian, lens, search, choice, len(searched))


def _gaussian(evidence: Evidence) -> Kernels:
    """Fit one Gaussian, unmoved by wild rows."""
    robust = single_kernel(evidence)
    white = (evidence.points - robust.means) @ robust.mixture.whiteners[0].T
    tame = evidence.take(np.mean(white**2, axis=1) < 100)
    return single_kernel(tame if len(tame) else evidence, GAUSSIAN_DOF)


def _search_kernels(
    name: str,
    rows: Rows,
    search: Search,
    count: int,
    factors: list[float],
    rng: np.random.Generator,
) -> tuple[float, Choice]:
    centers, spacing = place_centers(rows.points, count, rng)
    problem = lambda factor: GradientBasis(centers, factor * spacing), rows
    return search.over_widths({name: problem}, factors, _PENALTIES, _WIDTH_LIMITS)[name]


def _affordable(count: int, n_rows: int) -> int:
    return min(count, max(n_rows // _ROWS_PER_CENTER, min(n_rows // 3, 30), 1))


def _refine_centers(
    rows: Rows, search: Search, n_centers: int | None, rng: np.random.Generator
) -> Choice:
    """Double the centres for as long as the narrowest kernels win and the loss falls."""
    most = n_centers or _affordable(_MOST_CENTERS, len(rows.points))
    count, factors = n_centers or min(_FIRST_CENTERS, most), [1, _ROOT_TWO, 2, 2 * _ROOT_TWO]
    factor, best = _search_kernels("gradient", rows, search, count, factors, rng)
    while factor < 1.1 and count < most:
        count, factors = min(2 * count, most), [factor, factor * _ROOT_TWO]
        factor, finer = _search_kernels("gradient", rows, search, count, factors, rng)
        if finer.loss >= best.loss:
            break
        best = finer
    return best


def _correct(
    evidence: Evidence,
    pilot: Kernels,
    lens: Lens,
    search: Search,
    count: int,
    rng: np.random.Generator,
) -> tuple[Potential, PotentialRecipe]:
    searched = evidence.take(slice(max(_CORRECTION_ROWS, _ROWS_PER_CENTER * count)))
    rows, count = lens.rows(searched, pilot.mixture), _affordable(count, len(searched))
    _, choice = _search_kernels("gradient less pilot", rows, search, count, [1, 2], rng)
    return _finish(evidence, pilot, lens, search, choice, len(searched))


def _finish(
    evidence: Evidence, base: Kernels, lens: Lens, search: Search, choice: Choice, n_searched: int
) -> tuple[Potential, PotentialRecipe]:
    """Solve on all the rows for the kernels chosen, if they are worth having."""
    basis = choice.trial.basis
    assert isinstance(basis, GradientBasis)
    if not choice.beats_nothing:
        return bare(base.mixture), PotentialRecipe(base, lens, None, np.inf, search.nonnegative)
    search.chosen.append(choice)
    # The penalty is a prior, whose weight falls as rows are added.
    penalty = choice.penalty * n_searched / len(evidence)
    recipe = PotentialRecipe(base, lens, basis, penalty, search.nonnegative)
    (moments,) = total_moments([(basis, lens.rows(evidence, base.mixture))])
    return recipe.from_moments(moments), recipe


def fit_ratios(
    evidence: Evidence,
    indices: list[tuple[int, ...]],
    search: Search,
    n_centers: int | None,
    rng: np.random.Generator,
) -> tuple[Mixture, Ratios]:
    """Fit each ratio in ``indices`` by itself, as the pilot's ratio plus a kernel sum."""
    base = grow_mixture(evidence, rng).mixture
    count = n_centers or _affordable(_CORRECTION_CENTERS, len(evidence))
    centers, spacing = place_centers(evidence.points, count, rng)

    def make_basis(index: tuple[int, ...], factor: float) -> DerivativeBasis:
        width = factor * float(np.median(spacing))
        return DerivativeBasis(centers, width, index, gain=width ** sum(index))

    def make_rows(index: tuple[int, ...], rows: Evidence) -> Rows:
        return Rows(rows.points, rows.weights, mixture_ratio(base, rows.points, index))

    searched = evidence.take(slice(_CORRECTION_ROWS))
    problems = {
        name_derivative(i): (partial(make_basis, i), make_rows(i, searched)) for i in indices
    }
    best = search.over_widths(problems, [1, 2, 4], _PENALTIES, _WIDTH_LIMITS).values()
    search.chosen += [choice for _, choice in best]
    bases = [make_basis(index, factor) for index, (factor, _) in zip(indices, best, strict=True)]
    penalties: list[float] = [c.penalty if c.beats_nothing else np.inf for _, c in best]
    moments = total_moments([(basis, make_rows(basis.index, evidence)) for basis in bases])
    return base, RatiosRecipe(bases, penalties, False).from_moments(moments)
