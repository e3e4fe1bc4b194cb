"""Least-squares density ridge finder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from dlsddr.core.ascent.field import Motion, Recipe, SampleField
from dlsddr.core.fields.bootstrap import replicate_shifts
from dlsddr.core.fields.local import COVERED, LocalField
from dlsddr.core.filaments.curves import Curves, keep_curves, no_curves
from dlsddr.core.filaments.ridges import Ridges, find_curves, project_block, snap_curves
from dlsddr.core.filaments.scale import blurred, choose_blur
from dlsddr.core.jit import Array
from dlsddr.core.local.bins import MAX_FEATURES
from dlsddr.core.ratios.kernel_sums import derivative_indices
from dlsddr.engine.features import find_network
from dlsddr.engine.passes import RowMapper, count_rows
from dlsddr.engine.run import stage
from dlsddr.engine.search import replicates
from dlsddr.errors import InputError
from dlsddr.estimators import _auto, _paper
from dlsddr.estimators._base import Training
from dlsddr.estimators._filaments import filament_dataset
from dlsddr.estimators._local import LocalFit, is_large, plan_local_fit
from dlsddr.estimators._mover import Mover, warn_of_flagged
from dlsddr.estimators._records import damaged

_BAND_LEVEL = 0.9
_PROBED_ROWS = 2000
# A vertex stands for about one ridge width, and the smooth model's search is sure of so many.
_SMOOTH_VERTICES = 120
# In standard errors.
_SURE = 8.0


class _Traced(NamedTuple):
    model: Ridges
    curves: Curves
    bootstrap: Callable[[], Sequence[Array]]  # the way from each vertex to each replicate's ridge
    widths: Array | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class LSDRF(OneToOneFeatureMixin, TransformerMixin, Mover):
    """Move points onto the ridges of the density: its filaments, or its sheets.

    Parameters
    ----------
    ridge_dim : int, default=1
        Dimension of the ridge (d): 1 for curves, 2 for surfaces. Less than the features.
    min_significance : float, default=3
        Keep the curves that stand out from their flanks by this many standard errors.
    geometry, period
        As in `LSDDR`.
    preset : {"auto", "paper"}, default="auto"
        "auto" lets the data choose the centres and the widths; "paper" is the published recipe.
    n_centers : int, optional
        Number of kernel centres (b). By default the rows choose, with no fixed limit.
    standardize : bool, default=False
        Scale each column by its own spread. A ridge depends on the geometry, so ask for this
        only if the columns have different units.
    n_bootstrap : int, default=0
        Replicates from which to estimate a band around each filament.
    sample_size : int, optional
        The most rows that the model is fitted to, drawn at random. All rows can be moved.
        By default every row counts in up to three columns, and in more if the structure is large;
        else, and with the paper's preset or ``n_centers``, 100,000 do.
    max_iter : int, default=200
        The most steps for one point.
    n_folds, fold_average, random_state
        As in `LSDDR`.

    Attributes
    ----------
    n_iter_ : int
        The most steps that a sampled row took.
    cv_results_, n_features_in_, feature_names_in_
        As in `LSLDGC`.

    Examples
    --------
    >>> import numpy as np
    >>> from dlsddr import LSDRF, datasets
    >>> X = datasets.noisy_curve("circle", 4000, random_state=0)
    >>> model = LSDRF(random_state=0).fit(X)
    >>> np.linalg.norm(model.transform([[1.3, 0.0], [0.0, 0.8]]), axis=1).round(1)
    array([1., 1.])
    >>> model.filaments(X)["length"].values.round()
    array([6.])
    """

    _stored_name = "LSDRF"
    _max_features = 32

    ridge_dim: int = 1
    min_significance: float = 3.0
    geometry: str | None = None
    period: Any = None
    preset: str = "auto"
    n_centers: int | None = None
    standardize: bool = False
    n_bootstrap: int = 0
    sample_size: int | None = None
    max_iter: int = 200
    n_folds: int = 5
    fold_average: str = "mean"
    random_state: Any = None

    def _fit(self, X: Any, sample_weight: Any) -> None:
        with stage("fit"):
            training = self._start_fit(X, sample_weight)
            found: _Traced = self._fit_either(training, beyond_sample=False)
        model, curves, bootstrap, widths = found
        probed = training.observed.points[:_PROBED_ROWS]
        steps = model.field.move(probed, self._motion(), model.reach).steps.max()
        state: dict[str, Any] = {"model": model, "curves": curves, "n_iter": float(steps)}
        if self.n_bootstrap:
            lengths = model.scaler.space.lengths(
                curves.vertices, np.array(bootstrap()), model.scaler.scales
            )
            state["bands"] = np.quantile(lengths, _BAND_LEVEL, axis=0)
        self._finish_fit(training, widths, **state)

    def _fit_either(self, training: Training, *, beyond_sample: bool) -> _Traced:
        """Of few rows in few columns, the local model finds the curves.

        If they are simple, the smooth model places them better. It also sees fainter ones.
        """
        is_free = self.preset == "auto" and self.n_centers is None and self.ridge_dim == 1
        fit = None
        if is_free and len(training.scaler.kept) <= MAX_FEATURES and not is_large(training):
            fit = plan_local_fit(training, self.sample_size is not None, False, needed=True)
        if not fit or fit.start is not None:
            return super()._fit_either(training, beyond_sample=beyond_sample)
        local = self._fit_locally(training, fit)
        if len(local.curves.vertices) > _SMOOTH_VERTICES:
            return local
        field, recipe = self._fit_field(training)
        if field.is_too_wide:
            return local
        if np.max(local.curves.significance, initial=0) < _SURE:  # type: ignore[arg-type]
            return self._use_sample_fit(training, field, recipe)
        model = Ridges(training.scaler, field, field.measure_reach(training.observed))
        curves = snap_curves(model, self._motion(), local.curves)
        return self._traced(training, model, curves, recipe) if curves else local

    def _use_sample_fit(self, training: Training, field: SampleField, recipe: Recipe) -> _Traced:
        model = Ridges(training.scaler, field, field.measure_reach(training.observed))
        curves = no_curves(len(training.scaler.kept))
        if self.ridge_dim == 1:
            rows = training.rows
            curves = find_curves(
                model, self._motion(), rows.points, rows.weights, self.min_significance
            )
        return self._traced(training, model, curves, recipe)

    def _traced(self, training: Training, model: Ridges, curves: Curves, recipe: Recipe) -> _Traced:
        shifts = partial(
            replicate_shifts, recipe, training.observed, self._motion(), curves.vertices
        )
        return _Traced(model, curves, partial(replicates, shifts, self.n_bootstrap, training.rng))

    def _fit_locally(self, training: Training, fit: LocalFit) -> _Traced:
        gaussians, space, motion = fit.gaussians(), training.scaler.space, self._motion()
        blur, curves = 0.0, no_curves(len(training.scaler.kept))
        if self.ridge_dim == 1:
            trace = partial(find_network, max_iter=self.max_iter, units=training.scaler.scales)
            # At the default, so that the control changes which curves stay and not the model.
            blur, curves = choose_blur(
                gaussians, space, partial(trace, least=LSDRF.min_significance)
            )
        pieces = blurred(gaussians, blur, space)
        if self.ridge_dim == 1 and self.min_significance != LSDRF.min_significance:
            curves = trace(pieces, least=self.min_significance)
        model = Ridges(training.scaler, LocalField(pieces), COVERED)

        def bootstrap() -> Sequence[Array]:
            twins = (
                LocalField(blurred(fit.gaussians(k + 1), blur, space))
                for k in range(self.n_bootstrap)
            )
            return [twin.move(curves.vertices, motion).ends - curves.vertices for twin in twins]

        return _Traced(model, curves, bootstrap, pieces.widths)

    def transform(self, X: Any) -> Any:
        """Move points onto the ridge.

        Parameters
        ----------
        X : array-like of shape (n, D)

        Returns
        -------
        ridge : array of shape (n, D)
            In the input's units, and NaN where there is no answer; `status` says why.
            Lazy if ``X`` is.
        """
        table = self._read_more(X)
        mapper = partial(project_block, self._state["model"], self._motion(), None)
        ridge, status = table.apply(mapper, "project", "ridge", "status")
        warn_of_flagged(status)
        return table.like_input(ridge, "ridge", "feature")

    def filaments(self, X: Any, *, sample_weight: Any = None) -> xr.Dataset:
        """Return the ridges on which the points land, as ordered curves.

        Parameters
        ----------
        X : array-like of shape (n, D)
            All rows are counted on the fit's curves. A curve on which none lands is left out.
        sample_weight : array-like of shape (n,), optional
            How many times each row counts.

        Returns
        -------
        xarray.Dataset
            Small, and in memory. The longest curve comes first.

            - ``vertices(vertex, feature)`` and ``vertex_filament(vertex)``: the curves, one after
              the other. A loop repeats its first vertex.
            - ``length``, ``filament_size`` (its rows, or their weight), ``closed`` and
              ``significance`` (how far it stands out, in standard errors), by filament.
            - ``nodes(node, feature)``, ``node_degree`` and ``filament_nodes(filament, side)``:
              the ends (degree 1), the junctions (3 or more), and the curves between them.
            - ``band(vertex)``, with a bootstrap: the radius that holds 90% of its ridges.
        """
        table = self._read_more(X)
        if self.ridge_dim != 1:
            raise InputError(f"Filaments are curves: they need ridge_dim=1, not {self.ridge_dim}.")
        rows, curves = table.rows(sample_weight), self._state["curves"]
        with stage("filaments"):
            sizes = count_rows(self._row_mapper(), "filament", len(curves.ends), rows)
        return self._describe(sizes > 0).assign(filament_size=("filament", sizes[sizes > 0]))

    def _fit_field(self, training: Training) -> tuple[SampleField, Recipe]:
        settings = training.search, self.n_centers, training.rng
        if self.preset == "auto":
            return _auto.fit_for_ridges(training.observed, *settings)
        size = len(training.scaler.kept)
        indices = derivative_indices(size, 1) + derivative_indices(size, 2)
        grid = _paper.RIDGE_GRID
        return _paper.fit_ratios(training.observed, indices, grid, *settings, for_climbing=True)

    def _describe(self, kept: Array) -> xr.Dataset:
        curves, bands = self._state["curves"], self._state.get("bands")
        bands = None if bands is None else bands[kept[curves.owners]]
        scaler, features = self._state["model"].scaler, self._feature_labels()
        tables = filament_dataset(keep_curves(curves, kept), scaler, features, bands)
        return tables.assign_attrs(self._geometry_attrs())

    def _check_features(self, n_features: int) -> None:
        super()._check_features(n_features)
        if self.ridge_dim >= n_features:
            raise InputError(
                f"ridge_dim={self.ridge_dim} needs at least {self.ridge_dim + 1} features, but X "
                f"has {n_features} feature(s): choose more columns or a lower ridge_dim."
            )
        if self.n_bootstrap and self.ridge_dim != 1:
            raise InputError("The bootstrap gives bands around curves: it needs ridge_dim=1.")

    def _motion(self) -> Motion:
        return Motion(self.max_iter, self.ridge_dim)

    def _row_mapper(self, *, whole: bool = False) -> RowMapper:
        curves = self._state["curves"] if self.ridge_dim == 1 else None
        return partial(project_block, self._state["model"], self._motion(), curves)

    def _restore(
        self, state: dict[str, Any], names: list[str] | None, cv_results: dict[str, Array]
    ) -> None:
        super()._restore(state, names, cv_results)
        self.n_iter_ = int(state["n_iter"])

    def _check_state(self, state: dict[str, Any]) -> None:
        scaler, field, _ = state["model"]
        if len(scaler.kept) != len(state["extent"]) or not field.has_order(2):
            raise damaged("its derivatives are not whole")

    def _summary(self) -> xr.Dataset:
        """Return the tables that a job stores beside the rows."""
        every = np.ones(len(self._state["curves"].ends), bool)
        return self._describe(every) if self.ridge_dim == 1 else xr.Dataset()

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | {"Centres": str(self._state["model"].field.n_centers)}
        if self.ridge_dim == 1:
            summary = self._summary()
            facts["Filaments"] = f"{summary.sizes['filament']}, {summary['length'].sum():.4g} long"
            facts["Junctions"] = str(int((summary["node_degree"] > 2).sum()))
        return facts
