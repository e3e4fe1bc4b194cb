"""The kernel route: least-squares kernels on top of a base, a mixture or one Gaussian.

The sample chooses the kernels' centres and widths. Their sums G and h are over all rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from dlsddr.core.ascent.field import DensityField, Fit
from dlsddr.core.fields.mixture import GaussianSumField, MixtureField, kernel_fit, mixture_gradient
from dlsddr.core.gaussians.splitting import MOST_PARTS, as_gaussians
from dlsddr.core.gaussians.truncated import GaussianSum, build_gaussians
from dlsddr.core.jit import Array, plain
from dlsddr.core.mixture.em import Components
from dlsddr.core.mixture.growth import grow_mixture, is_full, one_gaussian, polish
from dlsddr.core.mixture.student import (
    GAUSSIAN_DOF,
    Mixture,
    build_mixture,
    mixture_ratio,
    separation,
)
from dlsddr.core.ratios.basis import DerivativeBasis, GradientBasis, Moments, Rows
from dlsddr.core.ratios.centers import place_centers
from dlsddr.core.ratios.curved import with_images
from dlsddr.core.ratios.kernel_sums import Ratios, assemble
from dlsddr.core.ratios.log_density import KernelSum, no_kernels
from dlsddr.core.ratios.selection import solve
from dlsddr.core.ratios.subspace import Subspace, choose_subspace
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.observations import Observations
from dlsddr.engine.search import sum_over_rows
from dlsddr.engine.splitting import split_gaussians
from dlsddr.estimators._routes import warn_of_seam
from dlsddr.estimators._search import Choice, Search, name_derivative
from dlsddr.estimators._training import Refittable, Training

# Set by trial on `benchmarks.accuracy`. Finer grids, more centres and more rows cost time.
_PENALTIES = np.logspace(-8, 2, 21)
# Widths are multiples of the spacing of the centres. Narrower kernels leave holes between them,
# so finer structure has to come from more centres.
_WIDTH_LIMITS = (0.7, 16.0)
# Those tried first: on a mixture, on one Gaussian, and for a single derivative.
_MIXTURE_WIDTHS, _GAUSSIAN_WIDTHS, _RATIO_WIDTHS = [1, 2], [1, 2**0.5, 2, 8**0.5], [2, 4, 8]
# The centres on a mixture; at first on one Gaussian; and at most there, as the solve is cubic.
_FEW_CENTERS, _FIRST_CENTERS, _MOST_CENTERS = 48, 100, 1000
# The rows that each needs: if their number doubles, at first, and among the first so many.
_ROWS_PER_CENTER, _FIRST_ROWS_PER_CENTER, _FEWEST_ROWS_PER_CENTER, _FEWEST_CENTERS = 25, 8, 3, 30
# The sampled rows that choose few centres, and many.
_FEW_ROWS, _MANY_ROWS = 8_000, 25_000
# `LSDDR` has a mixture as its base if so many rows belong to one component by this share. Lower
# also takes one that tiles a skewed or bent blob, which leaves ripples.
_PROBED_ROWS, _SEPARATE = 2000, 0.9


@dataclass(frozen=True)
class _Recipe:
    """All that was chosen."""

    pilot: Components
    is_split: bool  # whether the base is the pilot's components, split on all rows
    subspace: Subspace
    basis: GradientBasis | None = None  # None if the base alone predicts best
    penalty: float = np.inf

    def base(self, training: Training) -> Mixture | GaussianSum:
        if not self.is_split:
            return self.pilot.mixture
        observed, count = training.observed, training.total / training.unit
        start = as_gaussians(observed, self.pilot, count)
        refined = split_gaussians(training.rows, training.stream, start, observed.min_variance)
        # A few components are quicker met all at once than looked up, but they cannot wrap.
        if len(refined.weights) < MOST_PARTS and not training.scaler.space.periods.any():
            weights, means, covariances = refined
            return build_mixture(weights / weights.sum(), means, covariances, GAUSSIAN_DOF)
        return build_gaussians(*refined, space=training.scaler.space)[0]

    def rows(self, base: Mixture | GaussianSum) -> Callable[[Array, Array], Rows]:
        """Return the function from points and weights to what the kernels are fitted to."""
        if isinstance(base, GaussianSum):
            return partial(_residual_rows, self.subspace, GaussianSumField(base))
        alone = MixtureField(base, no_kernels(len(self.pilot.shape)))
        return partial(_residual_rows, self.subspace, alone)

    def finish(self, training: Training, base: Mixture | GaussianSum, sums: Moments | None) -> Fit:
        kernels = no_kernels(len(self.pilot.shape))
        if self.basis and sums:
            theta = solve(sums, np.array([self.penalty]), training.search.nonnegative)[:, 0]
            parts = self.subspace.forward, self.basis.centers, self.basis.widths
            kernels = KernelSum(*map(plain, (*parts, theta * self.basis.widths)))
        total = training.total / training.unit if self.is_split else 0
        return kernel_fit(base, kernels, training.observed, training.scaler.space, total)

    def refit(self, training: Training) -> Fit:
        base, sums = replace(self, pilot=polish(training.observed, self.pilot)).base(training), None
        if self.basis:
            problem = self.basis, self.rows(base)
            ((sums,),) = sum_over_rows([problem], training.rows, training.stream, 1)
        return self.finish(training, base, sums)


def _residual_rows(subspace: Subspace, base: DensityField, points: Array, weights: Array) -> Rows:
    return subspace.rows(points, weights, base.gradient(points))


def fit_with_kernels(training: Training) -> Refittable:
    """Fit a base, and correct it with kernels where held-out rows ask for that.

    A mixture's straight components would give a ridge corners, so for ridges it only picks the
    directions, unless the structure is too large for the kernels alone.
    """
    observed, rng, space = training.observed, training.rng, training.scaler.space
    n_centers, for_ridges = training.request.n_centers, training.request.task == "ridges"
    # Of many rows, many components are quicker split one by one than grown together.
    is_large, wraps = observed.weights.sum() > _MANY_ROWS, bool(space.periods.any())
    few = observed.take(slice(_FEW_ROWS))
    if for_ridges:
        pilot = grow_mixture(few, rng, MOST_PARTS)
        is_split = is_large and len(pilot) >= MOST_PARTS
    else:
        pilot = grow_mixture(observed, rng, most_at_first=MOST_PARTS if is_large else None)
        is_split = not training.is_held or is_full(pilot) or (is_large and len(pilot) >= MOST_PARTS)
    if wraps and n_centers is not None:
        warn_of_seam(training)
    is_split = n_centers is None if wraps else is_split
    gaussian = one_gaussian(observed if for_ridges else few)
    on_gaussian = for_ridges and not is_split
    recipe = _Recipe(
        gaussian if on_gaussian else pilot,
        is_split,
        choose_subspace(few, pilot, gaussian, mixture_gradient),
    )
    base = recipe.base(training)
    # A few components are no guide to the kernels' ridge.
    seeds = observed.points[:_MANY_ROWS]
    seeds = np.r_[seeds, base.means.T] if isinstance(base, GaussianSum) else seeds
    if wraps and is_split:  # kernels do not wrap
        return Refittable(recipe.finish(training, base, None), recipe.refit, seeds)

    count = _MANY_ROWS if on_gaussian else max(_FEW_ROWS, _ROWS_PER_CENTER * (n_centers or 0))
    searched, search, make_rows = observed.take(slice(count)), training.search, recipe.rows(base)
    rows = make_rows(searched.points, searched.weights)
    if on_gaussian:
        choice = _double_centers(recipe.subspace, rows, search, n_centers, rng)
    else:
        count = n_centers or _affordable(_FEW_CENTERS, len(searched))
        _, choice = _search_widths(recipe.subspace, rows, search, count, _MIXTURE_WIDTHS, rng)
    if not (for_ridges or n_centers or choice.beats(0.0)):  # it spares a reading of all rows
        return Refittable(recipe.finish(training, base, None), recipe.refit, seeds)
    basis = cast(GradientBasis, choice.trial.basis)
    (folds,) = sum_over_rows([(basis, make_rows)], training.rows, training.stream, search.n_folds)
    # At a hard edge the loss rewards an erratic fit, so a mixture anchors the kernels: none of them
    # may change its density by more than a factor e.
    limits = None if on_gaussian else 1 / basis.widths
    ((sums, penalty),) = search.settle([(choice, folds)], limits)
    if penalty < np.inf:
        recipe = replace(recipe, basis=basis, penalty=penalty)
    return Refittable(recipe.finish(training, base, sums), recipe.refit, seeds)


def _search_widths(
    subspace: Subspace,
    rows: Rows,
    search: Search,
    count: int,
    factors: Sequence[float],
    rng: np.random.Generator,
) -> tuple[float, Choice]:
    centers, spacing = place_centers(rows.points, count, rng)
    spacing = np.maximum(spacing, subspace.resolution)
    problems = {"gradient": (lambda factor: GradientBasis(centers, factor * spacing), rows)}
    return search.over_widths(problems, factors, _PENALTIES, _WIDTH_LIMITS)["gradient"]


def _affordable(count: int, n_rows: int) -> int:
    of_few = min(n_rows // _FEWEST_ROWS_PER_CENTER, _FEWEST_CENTERS)
    return min(count, max(n_rows // _FIRST_ROWS_PER_CENTER, of_few, 1))


def _double_centers(
    subspace: Subspace, rows: Rows, search: Search, n_centers: int | None, rng: np.random.Generator
) -> Choice:
    """Double the centres for as long as that clearly lowers the loss."""
    count, step = n_centers or _affordable(_FIRST_CENTERS, len(rows.points)), np.sqrt(2)
    most = n_centers or min(_MOST_CENTERS, len(rows.points) // _ROWS_PER_CENTER)
    factor, best = _search_widths(subspace, rows, search, count, _GAUSSIAN_WIDTHS, rng)
    while step * count <= most and best.trial.width > factor * subspace.resolution * (1 + 1e-6):
        count, factors = min(2 * count, most), [factor, factor * step]
        factor, finer = _search_widths(subspace, rows, search, count, factors, rng)
        if not finer.beats(best.fold_losses):
            break
        best = finer
    return best


def fit_ratios(training: Training, indices: list[tuple[int, ...]]) -> tuple[Mixture, Ratios]:
    """Fit each ratio in ``indices`` by itself, as the ratio of a base plus a kernel sum."""
    space, rng, search = training.scaler.space, training.rng, training.search
    observed = with_images(training.observed, space, rng)
    searched, base = observed.take(slice(2 * _FEW_ROWS)), grow_mixture(observed, rng).mixture
    if separation(base, observed.points[:_PROBED_ROWS]) < _SEPARATE:
        base = one_gaussian(observed).mixture
    count = training.request.n_centers or _affordable(_FIRST_CENTERS, len(observed))
    centers, spacing = place_centers(observed.points, count, rng)

    def make_basis(index: tuple[int, ...], factor: float) -> DerivativeBasis:
        width = factor * float(max(np.median(spacing), np.sqrt(12 * observed.min_variance.min())))
        return DerivativeBasis(centers, width, index, gain=width ** sum(index))

    problems = {
        name_derivative(index): (
            partial(make_basis, index),
            _ratio_rows(base, None, index, searched.points, searched.weights),
        )
        for index in indices
    }
    found = search.over_widths(problems, _RATIO_WIDTHS, _PENALTIES, _WIDTH_LIMITS).values()
    bases = [make_basis(index, factor) for index, (factor, _) in zip(indices, found, strict=True)]
    summed = [(basis, partial(_ratio_rows, base, space, basis.index)) for basis in bases]
    folds = sum_over_rows(summed, training.rows, training.stream, search.n_folds)
    settled = search.settle([(choice, own) for (_, choice), own in zip(found, folds, strict=True)])
    return base, assemble(
        bases, [solve(sums, np.array([penalty]))[:, 0] for sums, penalty in settled]
    )


def _ratio_rows(
    base: Mixture, space: Space | None, index: tuple[int, ...], points: Array, weights: Array
) -> Rows:
    rows = Observations(points, weights, np.empty(0))
    rows = with_images(rows, space, None) if space else rows
    return Rows(rows.points, rows.weights, mixture_ratio(base, rows.points, index))
