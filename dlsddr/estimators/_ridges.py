"""From the rows to the ridge, and its curves or sheets."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from dlsddr.core.ascent.field import AscentOptions, Field, Fit
from dlsddr.core.fields.paper import PAPER_REACH, PaperField, PaperRecipe
from dlsddr.core.fields.ridges import Ridges
from dlsddr.core.filaments.curves import Curves, no_curves
from dlsddr.core.filaments.evidence import Assessment, Threshold
from dlsddr.core.filaments.landings import trace_landings
from dlsddr.core.jit import Array
from dlsddr.core.sample.scaling import Scaler
from dlsddr.core.sheets.meshes import Sheets
from dlsddr.engine.ridges import Ridge, find_meshes, find_network
from dlsddr.errors import warn
from dlsddr.estimators._blur import USUAL_SIGNIFICANCE, fit_for_ridges
from dlsddr.estimators._training import Refittable, Training

# Kernels that are fitted or steered can flatten any blob. Round ones cannot, so with those a sheet
# may pass through clumps and streaks that are nearly round themselves.
_ROUNDEST_AT_BANDWIDTH = 0.9


class Traced(NamedTuple):
    model: Ridges
    curves: Curves
    replicate: Callable[[Training], Array]  # the way from each vertex to a replicate's ridge
    sheets: Sheets | None = None


@dataclass(frozen=True)
class Tracer:
    options: AscentOptions
    min_significance: float

    def in_best_blur(self, training: Training) -> Traced:
        # A higher threshold leaves the widths alone, and so only takes ridges away.
        least = min(self.min_significance, USUAL_SIGNIFICANCE)
        ridge = Ridge(
            self.options, training.scaler.units, Threshold(least), footprint=training.footprint
        )
        return self.in_density(training, *fit_for_ridges(training, ridge))

    def at_bandwidth(self, training: Training, fitting: Refittable) -> Traced:
        return self.in_density(training, fitting, roundest=_ROUNDEST_AT_BANDWIDTH)

    def in_density(
        self, training: Training, fitting: Refittable, *tried: Assessment, **settings: float
    ) -> Traced:
        """``tried`` are the assessments of other fits, and ``settings`` of the `Ridge`."""
        fit, dim = fitting.fit, self.options.ridge_dim
        curves, sheets = no_curves(len(training.scaler.kept)), None
        known = max((assessment.significance for assessment in tried), default=0.0)
        threshold = Threshold(self.min_significance, known)
        ridge = Ridge(self.options, training.scaler.units, threshold, **settings)  # type: ignore[arg-type]
        ridge = ridge._replace(footprint=training.footprint)
        seeds = fit.sites.places if fitting.seeds is None else fitting.seeds
        if dim == 1:
            curves, assessment = find_network(fit, seeds, ridge)
        if dim == 2:
            sheets, assessment = find_meshes(fit, seeds, ridge)
        if dim <= 2 and not len(sheets.faces if sheets else curves.ends):
            self._warn_of_nothing(training.scaler, assessment, *tried)
        refit = partial(_density_field, fitting.refit)
        model = Ridges(training.scaler, fit.field, fit.reach)
        return Traced(model, curves, partial(self._shifts, refit, curves.vertices), sheets)

    def _warn_of_nothing(self, scaler: Scaler, last: Assessment, *tried: Assessment) -> None:
        kind = "curve" if self.options.ridge_dim == 1 else "sheet"
        # A ridge that has passed at one width may yet fail in the final blur.
        failed = (each for each in tried if each.significance <= self.min_significance)
        _, place, significance, width = max([last, *failed], key=lambda each: each.significance)
        found = f"No {kind} stands out by {self.min_significance:g} standard errors."
        advice = "If the rows lie in clumps, give a bandwidth of about the gaps between those."
        if significance > 0:
            at = ", ".join(f"{value:.6g}" for value in scaler.leave(place[None])[0][:3])
            found += (
                f" The nearest has {significance:.1f}, at ({at}{', ...' * (len(place) > 3)}), "
                f"and is about {width * scaler.units[0]:.2g} wide."
            )
            advice = f"A lower min_significance may show it. {advice}"
        else:
            found += " No ridge is stronger than those that chance leaves."
        warn(f"{found} {advice}")

    def by_paper(self, training: Training, field: PaperField, recipe: PaperRecipe) -> Traced:
        model, curves = (
            Ridges(training.scaler, field, PAPER_REACH),
            no_curves(len(training.scaler.kept)),
        )
        if self.options.ridge_dim == 1:
            rows, least = training.distinct, self.min_significance
            curves, assessment = trace_landings(
                field, PAPER_REACH, model.scaler, self.options, rows, least
            )
            if not len(curves.ends):
                self._warn_of_nothing(training.scaler, assessment)
        return Traced(
            model, curves, partial(self._shifts, partial(_paper_field, recipe), curves.vertices)
        )

    def _shifts(
        self, refit: Callable[[Training], Field], vertices: Array, training: Training
    ) -> Array:
        return refit(training).move(vertices, self.options).ends - vertices


def _density_field(refit: Callable[[Training], Fit], training: Training) -> Field:
    return refit(training).field


def _paper_field(recipe: PaperRecipe, training: Training) -> Field:
    return recipe.refit(training.observed)
