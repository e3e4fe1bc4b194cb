"""Least-squares density ridge finder."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.base import OneToOneFeatureMixin, TransformerMixin

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.catalogue.nearest import NearestFinder
from dlsddr.core.fields.ridges import Projector
from dlsddr.core.filaments.curves import Curves, keep_curves
from dlsddr.core.filaments.cuts import cut_curves
from dlsddr.core.jit import Array
from dlsddr.core.ratios.kernel_sums import derivative_indices
from dlsddr.core.sheets.meshes import Sheets, keep_sheets
from dlsddr.engine.helper import compile_beside
from dlsddr.engine.passes import RowMapper
from dlsddr.engine.run import stage
from dlsddr.engine.sweep import LazyRows
from dlsddr.engine.widths import count_on_ridges, measure_widths
from dlsddr.errors import InputError, warn
from dlsddr.estimators import _paper
from dlsddr.estimators._bandwidth import fit_with_bandwidth
from dlsddr.estimators._kernels import fit_with_kernels
from dlsddr.estimators._mover import Mover, warn_of_flagged
from dlsddr.estimators._records import damaged
from dlsddr.estimators._ridge_tables import filament_dataset, sheet_dataset
from dlsddr.estimators._ridges import Traced, Tracer
from dlsddr.estimators._routes import Route
from dlsddr.estimators._training import Training
from dlsddr.io.stored.names import WIDTH_NAMES
from dlsddr.io.stored.objects import pieces_of

# The share of the bootstrap's ridges that a band holds.
_BAND_LEVEL = 0.9
# The rows whose steps give ``n_iter_``.
_PROBED_ROWS = 2000


@dataclass(kw_only=True, repr=False, eq=False)
class LSDRF(OneToOneFeatureMixin, TransformerMixin, Mover):
    """Move points onto the ridges of the density: its filaments, or its sheets.

    Parameters
    ----------
    ridge_dim : int, default=1
        Dimension of the ridge (d): 1 for curves, 2 for sheets. Less than the features.
    min_significance : float, default=3
        Keep the curves or sheets that stand out from their flanks by this many standard errors,
        allowing for the rows' clumping and for the search. If none does, a warning says so.
    bandwidth : float or sequence of float, optional
        As in `LSDDR`. With one for each column, the ridge is that of the columns measured in their
        bandwidths. By default each place gets the width at which its ridges show best.
    geometry, period
        As in `LSDDR`.
    preset : {"auto", "paper"}, default="auto"
        "auto" lets the data choose the centres and the widths; "paper" is the published recipe.
    n_centers : int, optional
        Number of kernel centres (b). Giving it asks for kernels in any number of columns.
    standardize : bool, default=False
        Scale each column by its own spread. A ridge depends on the geometry, so ask for this
        only if the columns have different units. A bandwidth takes its place.
    n_bootstrap : int, default=0
        Replicates from which to estimate a band around each filament.
    sample_size : int, optional
        The most rows that the model is fitted to, drawn at random. All rows can be moved.
        By default every row counts, or 100,000 with the paper's preset.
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
    _task = "ridges"
    _max_features = 32

    ridge_dim: int = 1
    min_significance: float = 3.0
    bandwidth: Any = None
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

    def _fit(self, X: Any, sample_weight: Any, randoms: Any) -> None:
        with stage("fit"):
            training, route, table, _ = self._start_fit(X, sample_weight, randoms)
            model, curves, replicate, sheets = self._find_ridges(training, route)
        probed, scaler = training.observed.points[:_PROBED_ROWS], model.scaler
        steps = model.field.move(probed, self._ascent_options(), model.reach).steps.max()
        state: dict[str, Any] = {"model": model, "curves": curves, "n_iter": float(steps)}
        state |= {} if sheets is None else {"sheets": sheets}
        if self.n_bootstrap:
            shifts = self._bootstrap(training, replicate)
            lengths = scaler.space.lengths(curves.vertices, shifts, scaler.units)
            state["bands"] = np.quantile(lengths, _BAND_LEVEL, axis=0)
        self._finish_fit(training, table, **state)

    def _find_ridges(self, training: Training, route: Route) -> Traced:
        tracer, size = (
            Tracer(self._ascent_options(), self.min_significance),
            len(training.scaler.kept),
        )
        match route:
            case Route.BANDWIDTH:
                if self.standardize:
                    warn("standardize has no effect, as the bandwidth sets the columns' scales.")
                return tracer.at_bandwidth(training, fit_with_bandwidth(training))
            case Route.BLUR:
                return tracer.in_best_blur(training)
            case Route.PAPER:
                indices = derivative_indices(size, 1) + derivative_indices(size, 2)
                return tracer.by_paper(training, *_paper.fit_ratios(training, indices))
        compile_beside("kernels", self.ridge_dim)
        return tracer.in_density(training, fit_with_kernels(training))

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
        mapper = self._within_footprint(Projector(self._state["model"], self._ascent_options()))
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
            - ``width(vertex)``: the standard deviation of the rows across the curve, less those of
              the background. No blur is part of it.
            - ``band(vertex)``, with a bootstrap: the radius that holds 90% of its ridges.
        """
        table = self._read_more(X)
        if self.ridge_dim != 1:
            raise InputError(f"Filaments are curves: they need ridge_dim=1, not {self.ridge_dim}.")
        return self._count_on(table.rows(sample_weight), "filament")

    def sheets(self, X: Any, *, sample_weight: Any = None) -> xr.Dataset:
        """Return the two-dimensional ridges on which the points land, as triangle meshes.

        Parameters
        ----------
        X : array-like of shape (n, D)
            All rows are counted on the fit's sheets. A sheet on which none lands is left out.
        sample_weight : array-like of shape (n,), optional
            How many times each row counts.

        Returns
        -------
        xarray.Dataset
            In memory. The largest sheet comes first.

            - ``vertices(vertex, feature)``, ``faces(face, corner)`` and ``face_sheet(face)``: the
              triangles, sheet after sheet. A sheet's faces turn the same way, if it has two sides;
              those of a closed one are anticlockwise from outside.
            - ``area``, ``sheet_size`` (its rows, or their weight) and ``significance`` (how far it
              stands out, in standard errors), by sheet.
            - ``thickness(vertex)``: the standard deviation of the rows across the sheet, less those
              of the background. No blur is part of it.

        Examples
        --------
        >>> import numpy as np
        >>> from dlsddr import LSDRF
        >>> X = np.random.default_rng(0).normal(size=(2, 8000, 3))
        >>> X = X[0] / np.linalg.norm(X[0], axis=1, keepdims=True) + 0.03 * X[1]
        >>> sphere = LSDRF(ridge_dim=2, random_state=0).fit(X).sheets(X)
        >>> (sphere["area"].values / np.pi).round(1)
        array([4.])
        """
        table = self._read_more(X)
        if self.ridge_dim != 2:
            raise InputError(f"Sheets are surfaces: they need ridge_dim=2, not {self.ridge_dim}.")
        return self._count_on(table.rows(sample_weight), "sheet")

    def nearest(self, X: Any) -> xr.Dataset:
        """Find the curve or the sheet that is nearest to each point, however far that is.

        Parameters
        ----------
        X : array-like of shape (n, D)

        Returns
        -------
        xarray.Dataset
            Lazy if ``X`` is. Each variable has the shape (n,), or that of the grid of ``X``.

            - ``nearest_id``: its number, as a job has it. `filaments` and `sheets` have the same
              numbers unless they leave one out. It is -1 for a missing value, or if there is none.
            - ``nearest_distance``: in the input's units, or on the sphere in degrees of arc.
            - ``position``, for curves: the length from its first vertex to the nearest place.

        Examples
        --------
        >>> from dlsddr import LSDRF, datasets
        >>> model = LSDRF(random_state=0).fit(datasets.noisy_curve("circle", 4000, random_state=0))
        >>> model.nearest([[0, 0], [0, 50]])["nearest_distance"].values.round()
        array([ 1., 49.])
        """
        table = self._read_more(X)
        names = ["nearest_id", "nearest_distance"] + ["position"] * (self.ridge_dim == 1)
        found = zip(names, table.apply(self._finder(), "nearest", *names), strict=True)
        if table.grid is None:
            return xr.Dataset({name: ("point", values) for name, values in found})
        return xr.Dataset({name: table.like_input(values, name) for name, values in found})

    def _traced(self) -> Curves | Sheets | None:
        return self._state.get({1: "curves", 2: "sheets"}.get(self.ridge_dim, ""))

    def _cut_at(self, least: float) -> tuple[dict[str, Any], Array, Array]:
        """Return the state of a cut, what each ridge is a part of, and the significances."""
        traced, scaler = self._traced(), self._state["model"].scaler
        if traced is None or traced.significance is None or least < self.min_significance:
            raise InputError(
                f"The model was fitted with min_significance={self.min_significance:g}, and has "
                f"nothing to cut at {least:g}: leave out the setting or the model."
            )
        if isinstance(traced, Sheets):
            sheets = keep_sheets(traced, is_kept := traced.significance >= least)
            return (
                {"sheets": sheets},
                np.where(is_kept, is_kept.cumsum() - 1, -1),
                sheets.significance,
            )
        curves, vertices, numbers = cut_curves(traced, least, scaler.space, scaler.units)
        bands = {name: self._state[name][vertices] for name in ["bands"] if name in self._state}
        return {"curves": curves, **bands}, numbers, np.asarray(curves.significance)

    def _raise_threshold(self, least: float) -> Self:
        self._state, self.min_significance = self._state | self._cut_at(least)[0], least
        return self

    def _at_level(self, least: float) -> tuple[Array, Array]:
        return self._cut_at(least)[1:]

    def _finder(self) -> NearestFinder:
        if self.ridge_dim > 2:
            raise InputError(f"Only curves and sheets are traced, not ridge_dim={self.ridge_dim}.")
        if self._traced() is None:
            raise InputError(
                "This model has no meshes, as it has the paper's preset or was fitted by an "
                "earlier version: fit it again with the default preset."
            )
        return NearestFinder(pieces_of(self._summary()))

    def _count_on(self, rows: LazyRows, member: str) -> xr.Dataset:
        finder, counts = self._finder(), self._summary().sizes
        mapper = self._row_mapper(whole=True)
        with stage(f"{member}s"):
            sizes, distances = count_on_ridges(mapper, member, counts[member], rows)
            widths = measure_widths(finder.pieces, distances, counts["vertex"])
        widths = widths[np.unique(finder.pieces.corners[sizes[finder.pieces.owners] > 0])]
        tables = {f"{member}_size": (member, sizes[sizes > 0])}
        return self._summary(sizes > 0).assign(tables | {WIDTH_NAMES[member]: ("vertex", widths)})

    def _check_features(self, n_features: int) -> None:
        super()._check_features(n_features)
        if self.ridge_dim >= n_features:
            raise InputError(
                f"ridge_dim={self.ridge_dim} needs at least {self.ridge_dim + 1} features, but X "
                f"has {n_features} feature(s): choose more columns or a lower ridge_dim."
            )
        if self.geometry == "sphere" and n_features > 2 and self.bandwidth is None:
            raise InputError(
                "A ridge needs a common unit for the sphere and the further columns: give a "
                "bandwidth for each, as in [0.1, 0.1, 11] for degrees of arc and a depth in km."
            )
        if self.n_bootstrap and self.ridge_dim != 1:
            raise InputError("The bootstrap gives bands around curves: it needs ridge_dim=1.")

    def _check_times(self, kinds: list[str | None]) -> None:
        super()._check_times(kinds)
        if any(kinds) and not all(kinds) and self.bandwidth is None and not self.standardize:
            raise InputError(
                "A ridge needs a common unit for times and other columns: give a bandwidth for "
                'each, as in [0.1, 0.1, "6h"], or standardize them.'
            )

    def _ascent_options(self) -> AscentOptions:
        return AscentOptions(self.max_iter, self.ridge_dim)

    def _row_mapper(self, *, whole: bool = False) -> RowMapper:
        finder = self._finder() if whole and self._traced() is not None else None
        given = self._state["model"], self._ascent_options(), self._traced(), finder
        return self._within_footprint(Projector(*given))

    def _restore(
        self, state: dict[str, Any], names: list[str] | None, cv_results: dict[str, Array]
    ) -> None:
        super()._restore(state, names, cv_results)
        self.n_iter_ = int(state["n_iter"])

    def _check_state(self, state: dict[str, Any]) -> None:
        scaler, field, _ = state["model"]
        if len(scaler.kept) != len(state["extent"]) or not field.has_order(2):
            raise damaged("its derivatives are not whole")

    def _summary(self, kept: Array | None = None) -> xr.Dataset:
        """Return the tables that a job stores beside the rows, or of the curves or sheets kept."""
        traced, bands = self._traced(), self._state.get("bands")
        scaler, features = self._state["model"].scaler, self._feature_labels()
        if traced is None:
            return xr.Dataset()
        if isinstance(traced, Sheets):
            tables = sheet_dataset(
                traced if kept is None else keep_sheets(traced, kept), scaler, features
            )
        else:
            kept = np.ones(len(traced.ends), bool) if kept is None else kept
            bands = None if bands is None else bands[kept[traced.owners]]
            tables = filament_dataset(keep_curves(traced, kept), scaler, features, bands)
        return tables.assign_attrs(self._geometry_attrs())

    def _facts(self) -> dict[str, str]:
        facts = super()._facts() | {"Centres": str(self._state["model"].field.n_centers)}
        if "sheet" in (summary := self._summary()).sizes:
            facts["Sheets"] = f"{summary.sizes['sheet']}, of area {summary['area'].sum():.4g}"
        if "filament" in summary.sizes:
            facts["Filaments"] = f"{summary.sizes['filament']}, {summary['length'].sum():.4g} long"
            facts["Junctions"] = str(int((summary["node_degree"] > 2).sum()))
        return facts
