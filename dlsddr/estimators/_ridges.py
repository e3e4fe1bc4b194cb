"""From the rows to the ridge, and its curves or sheets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from dlsddr.core.ascent.field import Field, Fit, Motion
from dlsddr.core.fields.paper import PAPER_REACH, PaperField, PaperRecipe
from dlsddr.core.fields.ridges import Ridges
from dlsddr.core.filaments.curves import Curves, no_curves
from dlsddr.core.filaments.landings import trace_landings
from dlsddr.core.filaments.scale import choose_scale
from dlsddr.core.jit import Array
from dlsddr.core.sheets.meshes import Sheets
from dlsddr.engine.ridges import find_meshes, find_network
from dlsddr.estimators._routes import Fitting
from dlsddr.estimators._training import Training

_USUAL_SIGNIFICANCE = 3.0


class Traced(NamedTuple):
    model: Ridges
    curves: Curves
    replicate: Callable[[Training], Array]  # the way from each vertex to a replicate's ridge
    sheets: Sheets | None = None


@dataclass(frozen=True)
class Tracer:
    motion: Motion
    min_significance: float

    def in_density(self, training: Training, fitting: Fitting) -> Traced:
        fit, cell, dim = fitting.fit, 0.0, self.motion.ridge_dim
        curves, sheets = no_curves(len(training.scaler.kept)), None
        if dim <= 2:
            trace = partial(self._trace, training, fitting.seeds)
            cell, found = choose_scale(fit, partial(trace, _USUAL_SIGNIFICANCE), training.observed)
            fit = fit._replace(field=fit.field.smoothed(cell))
            # The scale is chosen at the default, so that this changes only which of them stay.
            if self.min_significance != _USUAL_SIGNIFICANCE:
                found = trace(self.min_significance, fit)
            curves, sheets = (found, None) if dim == 1 else (curves, found)
        refit = partial(_density_field, fitting.refit, cell)
        model = Ridges(training.scaler, fit.field, fit.reach)
        return Traced(model, curves, partial(self._shifts, refit, curves.vertices), sheets)

    def _trace(self, training: Training, seeds: Array | None, least: float, fit: Fit) -> Any:
        if not fit.field.follows_counts:  # a few components are no guide to the kernels' ridge
            seeds = training.observed.points[:20_000]
        find = find_network if self.motion.ridge_dim == 1 else find_meshes
        return find(fit, seeds, self.motion.max_iter, training.scaler.scales, least)

    def by_paper(self, training: Training, field: PaperField, recipe: PaperRecipe) -> Traced:
        model, curves = (
            Ridges(training.scaler, field, PAPER_REACH),
            no_curves(len(training.scaler.kept)),
        )
        if self.motion.ridge_dim == 1:
            curves = trace_landings(
                field,
                PAPER_REACH,
                training.scaler,
                self.motion,
                training.distinct,
                self.min_significance,
            )
        return Traced(
            model, curves, partial(self._shifts, partial(_paper_field, recipe), curves.vertices)
        )

    def _shifts(
        self, refit: Callable[[Training], Field], vertices: Array, training: Training
    ) -> Array:
        return refit(training).move(vertices, self.motion).ends - vertices


def _density_field(refit: Callable[[Training], Fit], cell: float, training: Training) -> Field:
    return refit(training).field.smoothed(cell)


def _paper_field(recipe: PaperRecipe, training: Training) -> Field:
    return recipe.refit(training.observed)
