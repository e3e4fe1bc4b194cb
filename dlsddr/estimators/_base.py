"""What the three estimators share: checking, reading, saving."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Mapping
from html import escape
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dlsddr.core.jit import Array
from dlsddr.core.sample.sampling import MOST_COLUMNS, Sample
from dlsddr.core.sample.scaling import weighted_quantiles
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError, warn
from dlsddr.estimators._geometry import check_geometry
from dlsddr.estimators._lengths import in_seconds
from dlsddr.estimators._preparation import prepare, require_rows
from dlsddr.estimators._randoms import correct_selection
from dlsddr.estimators._records import Decoder, complete_record, damaged, to_record
from dlsddr.estimators._request import Task, check_bandwidth, make_request
from dlsddr.estimators._routes import Route
from dlsddr.estimators._search import Search
from dlsddr.estimators._settings import check_settings, draw_seed
from dlsddr.estimators._table import Table, read_for_fit, read_table
from dlsddr.estimators._training import Training
from dlsddr.io.stored.model import write_model
from dlsddr.io.stored.names import FORMAT_VERSION, Record, migrate
from dlsddr.io.table.order import warn_if_unordered
from dlsddr.io.table.times import TIMES, require_same_kinds
from dlsddr.legacy.pickles import PublicClass, offer_released_classes, released_arrays

# A fit of fewer rows than this, in all or for each column, gets a warning. Rules of thumb.
_FEW_ROWS, _ROWS_PER_COLUMN = 30, 5
# Pictures show the range of so many rows, less this share at each end, plus this share of that
# range where there are rows, and this share as a blank margin. Chosen by eye.
_EXTENT_ROWS, _EXTENT_TAIL, _EXTENT_SLACK, _EXTENT_MARGIN = 20_000, 0.002, 0.25, 0.03
offer_released_classes()


class Estimator(BaseEstimator, ABC):
    """Base of the estimators. A subclass keeps all that it has learnt in ``_state``."""

    _max_features: int = MOST_COLUMNS
    _stored_name: ClassVar[str]
    _task: ClassVar[Task]
    bandwidth: Any
    geometry: str | None
    period: Any
    preset: str
    n_centers: int | None
    standardize: bool
    sample_size: int | None
    n_folds: int
    fold_average: str
    random_state: Any
    _state: dict[str, Any]
    _times: Mapping[str, str] = MappingProxyType({})  # the kind of each feature that holds times

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, randoms: Any = None) -> Self:
        """Fit the model to the rows.

        Parameters
        ----------
        X : array-like of shape (n, D)
            NumPy, pandas, Dask or xarray; an xarray object may be a grid with a feature
            dimension. Rows with a missing value are left out of the fit. Dates and durations
            become seconds, since 1970 for a date.
        y : ignored
        sample_weight : array-like of shape (n,), optional
            How many times each row counts.
        randoms : array-like of shape (r, D), optional
            For clusters and ridges in up to six columns: rows drawn evenly from where the survey
            could see, best ten times as many. The answer is that of the density over theirs, and
            rows where there are none get the status 8.

        Returns
        -------
        self
        """
        self._fit(X, sample_weight, randoms)
        return self

    @abstractmethod
    def _fit(self, X: Any, sample_weight: Any, randoms: Any) -> None: ...

    def _check_features(self, n_features: int) -> None:
        settings = in_seconds(self.get_params())
        check_geometry(self.geometry, settings["period"], n_features)
        check_bandwidth(settings, n_features)
        if n_features > self._max_features:
            raise InputError(
                f"{n_features} features are more than the {self._max_features} that "
                f"{type(self).__name__} takes with these settings: "
                "choose columns, or reduce them first with PCA."
            )

    def _check_times(self, kinds: list[str | None]) -> None:
        """Refuse settings that do not suit the columns that hold dates or durations."""
        in_seconds(self.get_params(), kinds)
        if any(kinds[: 2 * (self.geometry == "sphere")]):
            raise InputError("The sphere takes longitude and latitude in degrees first, not times.")

    def _start_fit(
        self, X: Any, sample_weight: Any, randoms: Any
    ) -> tuple[Training, Route, Table, LazyRows]:
        """Check everything that can be checked at once, then draw and prepare the sample."""
        check_settings(settings := self.get_params())
        table, rows = read_for_fit(X, sample_weight, self._check_features)
        require_rows(len(table.points))
        self._check_times(table.kinds)
        request = make_request(self._task, in_seconds(settings), table.points.shape[1])
        search = Search(self.n_folds, self.fold_average, settings.get("nonnegative", False))
        seed = draw_seed(self.random_state)
        corrected = (
            None if randoms is None else correct_selection(request, table, rows, randoms, seed)
        )
        training, route = prepare(
            request, corrected.rows if corrected else rows, table.names, search, seed
        )
        training = training.within(*corrected[1:]) if corrected else training
        return training, route, table, rows

    def _finish_fit(self, training: Training, table: Table, **state: Any) -> None:
        """Replace what an earlier fit has learnt."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        state.setdefault("extent", _extent(training.sample))
        state |= {"footprint": training.footprint.footprint} if training.footprint else {}
        self._times = table.times
        self._restore(state, table.names, training.search.results())
        needed = max(_FEW_ROWS, _ROWS_PER_COLUMN * len(training.scaler.kept))
        if (worth := training.observed.weights.sum()) < needed and not training.needs_graph:
            warn(
                f"The data is worth about {worth:.0f} rows, too little evidence for "
                f"{len(training.scaler.kept)} features: structure may be missed below {needed}."
            )

    def _restore(
        self, state: dict[str, Any], names: list[str] | None, cv_results: dict[str, Array]
    ) -> None:
        """Set the public attributes from ``state``, after a fit or a load."""
        self._state, self.cv_results_ = state, cv_results
        self.n_features_in_ = len(state["extent"])
        if names is not None:
            self.feature_names_in_ = np.array(names, dtype=object)

    def _read_more(self, X: Any) -> Table:
        """Take points for a fitted model."""
        check_is_fitted(self)
        check_settings(self.get_params())
        warn_if_unordered(X)
        table, name = read_table(X), type(self).__name__
        if (found := table.points.shape[1]) != self.n_features_in_:
            raise InputError(
                f"X has {found} features, but {name} is expecting {self.n_features_in_} features "
                "as input: give the columns that it was fitted on."
            )
        self._check_features(found)
        if (known := self._names()) is not None and table.names not in (None, known):
            raise InputError(
                f"X has the columns {table.names}, but {name} was fitted on {known}: "
                "give those, in that order."
            )
        if known is not None and table.names is not None:
            require_same_kinds(known, self._times, table.times)
        return table

    def _names(self) -> list[str] | None:
        return list(self.feature_names_in_) if hasattr(self, "feature_names_in_") else None

    def _feature_labels(self) -> Array:
        positions = [str(position) for position in range(self.n_features_in_)]
        return np.array(getattr(self, "feature_names_in_", positions), dtype=object)

    def _geometry_attrs(self) -> dict[str, Any]:
        """Return what pictures and tables must know of the coordinates."""
        scaler = self._state["model"].scaler
        attrs: dict[str, Any] = {TIMES: dict(self._times)} if self._times else {}
        if not scaler.geometry or scaler.cosine:
            return attrs
        attrs["period"] = scaler.geometry.periods.tolist()
        attrs["period_start"] = scaler.geometry.starts.tolist()
        if scaler.is_sphere and len(scaler.scales) > 2:  # Only a bandwidth relates their units.
            attrs["arcs"] = ((self.bandwidth is not None) * scaler.units / scaler.scales)[
                2:
            ].tolist()
        return attrs | {"geometry": "sphere"} if scaler.is_sphere else attrs

    def save(self, path: Any, *, storage_options: Any = None, overwrite: bool = False) -> None:
        """Store the fitted model as a Zarr group, for `dlsddr.load`.

        Parameters
        ----------
        path : path, URL or Zarr store
        storage_options : dict, optional
            For the file system of a URL.
        overwrite : bool, default=False
            Replace a stored model. Nothing else is ever replaced.

        Examples
        --------
        >>> import dlsddr, zarr
        >>> X, _ = dlsddr.datasets.three_blobs(600, random_state=0)
        >>> store = zarr.storage.MemoryStore()
        >>> dlsddr.LSLDGC(random_state=0).fit(X).save(store)
        >>> dlsddr.load(store).n_clusters_
        3
        """
        write_model(path, *to_record(self), storage_options=storage_options, overwrite=overwrite)

    def _load(self, record: Record) -> None:
        """Take what an untrusted record has learnt."""
        attrs, decoder = record[0], Decoder(record[1])
        state = decoder.values(self._stored_name)
        cv_results = decoder.cv_results(attrs["cv_columns"], attrs["cv_derivatives"])
        self._check_state(state)
        names = attrs["feature_names"]
        if names is not None and np.shape(names) != (len(state["extent"]),):
            raise damaged("its column names do not match its columns")
        if "footprint" in state and len(state["footprint"].periods) != len(state["extent"]):
            raise damaged("its footprint does not match its columns")
        self._times = {str(name): str(kind) for name, kind in attrs.get(TIMES, {}).items()}
        self._restore(state, names and [str(name) for name in names], cv_results)

    @abstractmethod
    def _check_state(self, state: dict[str, Any]) -> None:
        """Refuse a stored model whose parts are sound, but not of this estimator's kind."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the stored record, so that later versions open it whatever has moved."""
        state = {
            name: value for name, value in vars(self).items() if name not in ("_rows", "tree_")
        }
        if state.pop("_state", None):
            state["_record"] = to_record(self), FORMAT_VERSION
        is_ours = type(self).__module__.startswith("dlsddr.")
        return operator.call, (PublicClass(self._stored_name) if is_ours else type(self),), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_state" in state:  # the first release pickled its own classes
            self._record = complete_record(self, dict(released_arrays(state["_state"]))), 1
        if "_record" in vars(self):
            self._load(migrate(*self.__dict__.pop("_record")))

    def _facts(self) -> dict[str, str]:
        """Return the lines of the notebook view."""
        return {"Features": ", ".join(self._feature_labels())}

    def _repr_html_inner(self) -> str:
        diagram = super()._repr_html_inner()
        if not hasattr(self, "_state"):
            return diagram
        rows = "".join(
            f'<tr><th style="text-align:left">{escape(name)}</th>'
            f'<td style="text-align:left;white-space:pre-wrap">{escape(text)}</td></tr>'
            for name, text in self._facts().items()
        )
        return f"{diagram}<table>{rows}</table>"

    def _repr_mimebundle_(self, **kwargs: Any) -> dict[str, str]:
        bundle = super()._repr_mimebundle_(**kwargs)
        return bundle | {"text/html": self._repr_html_inner()} if "text/html" in bundle else bundle

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _extent(sample: Sample) -> Array:
    """Return each column's range, less its far outliers."""
    columns = np.ascontiguousarray(sample.points[:_EXTENT_ROWS].T)
    counts, levels = sample.counts[:_EXTENT_ROWS], [_EXTENT_TAIL, 1 - _EXTENT_TAIL]
    low, high = np.array([weighted_quantiles(c, counts, levels) for c in columns], float).T
    margins = _EXTENT_SLACK * (high - low)
    low = np.maximum(low - margins, columns.min(axis=1))
    high = np.minimum(high + margins, columns.max(axis=1))
    margins = np.where(high > low, _EXTENT_MARGIN * (high - low), 0.5)
    return np.c_[low - margins, high + margins]
