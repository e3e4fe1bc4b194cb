"""``preset="paper"``: the recipe of Sasaki et al., section 5."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dlsddr.core.fields.paper import PaperField, PaperRecipe
from dlsddr.core.jit import Array
from dlsddr.core.ratios.basis import DerivativeBasis, Rows
from dlsddr.core.ratios.centers import median_distances
from dlsddr.core.ratios.curved import with_images
from dlsddr.core.ratios.selection import fold_slices
from dlsddr.engine.search import total_moments
from dlsddr.estimators._routes import warn_of_seam
from dlsddr.estimators._search import name_derivative
from dlsddr.estimators._training import Training

# The paper's number of centres.
_N_CENTERS = 100
# The rows on which the folds choose. The paper has fewer, so this only bounds the time.
_SEARCH_ROWS = 10_000


class SearchGrid(NamedTuple):
    widths: list[float]  # multiples of the median distance
    penalties: Array
    # The gradient's basis is multiplied by the width to this power. At 2 it is (c - x) k, which
    # keeps the penalty from favouring narrow kernels; at 0 it is as the paper prints it.
    width_power: int


CLUSTER_GRID = SearchGrid(np.geomspace(0.5, 5, 10).tolist(), np.logspace(-3, 0, 10), 2)
RIDGE_GRID = SearchGrid(np.logspace(-0.3, 1, 10).tolist(), np.logspace(-4, 0, 10), 0)


def fit_ratios(
    training: Training, indices: list[tuple[int, ...]]
) -> tuple[PaperField, PaperRecipe]:
    """Fit the ratios ``indices``. For modes and ridges, alpha is zero in the gradient."""
    observed, search, rng = training.observed, training.search, training.rng
    task, n_centers = training.request.task, training.request.n_centers
    grid, for_climbing = CLUSTER_GRID if task == "modes" else RIDGE_GRID, task != "ratios"
    if for_climbing:
        warn_of_seam(training)
    else:
        observed = with_images(observed, training.scaler.space, rng)
    rows = Rows(observed.points, observed.weights, np.zeros(len(observed)))
    searched = rows.take(slice(_SEARCH_ROWS))
    count = len(searched.points)
    folds = np.empty(count, int)
    for number, fold in enumerate(fold_slices(count, search.n_folds)):
        folds[fold] = number
    # Rows without replacement, each as likely as its weight.
    picked = np.argsort(rng.exponential(size=count) / searched.weights)[: n_centers or _N_CENTERS]
    medians = median_distances(observed.points, observed.weights, rng)
    # A column far narrower than the scaler's scale would overflow single precision.
    medians = np.maximum(medians, np.sqrt(observed.min_variance))

    def make_basis(index: tuple[int, ...], factor: float) -> DerivativeBasis:
        width = factor * float(np.exp(np.average(np.log(medians), weights=index)))
        bare = for_climbing and sum(index) == 1
        gain = width**grid.width_power if bare else 1.0
        return DerivativeBasis(rows.points[picked], width, index, not bare, gain, folds[picked])

    problems = {name_derivative(i): (partial(make_basis, i), searched) for i in indices}
    best = search.over_widths(problems, grid.widths, grid.penalties).values()
    search.chosen += [choice for _, choice in best]
    bases = [make_basis(index, factor) for index, (factor, _) in zip(indices, best, strict=True)]
    recipe = PaperRecipe(bases, [choice.penalty for _, choice in best], search.nonnegative)
    return recipe.from_moments(total_moments([(basis, rows) for basis in bases])), recipe
