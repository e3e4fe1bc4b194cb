"""What the three estimators share: checking, sampling, saving."""

import warnings
from functools import partial
from html import escape
from typing import Any, ClassVar, NamedTuple

import dask.array as da
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dlsddr.core.evidence import Evidence, distinct_rows, plain_evidence, smoothed_evidence
from dlsddr.core.frame import Frame, choose_frame, weighted_quantiles
from dlsddr.core.jit import Array
from dlsddr.core.sampling import Sample
from dlsddr.engine.rows import draw_sample
from dlsddr.errors import DlsddrWarning, InputError
from dlsddr.estimators._records import to_record
from dlsddr.estimators._search import Search
from dlsddr.estimators._settings import check_settings, draw_seed
from dlsddr.estimators._table import Table, read_table
from dlsddr.io.model import write_model

_LEAST_ROWS = 5


class Training(NamedTuple):
    """What a fit starts from."""

    table: Table
    weights: da.Array | None
    sample: Sample
    frame: Frame
    rows: Evidence  # the sample's distinct rows as they are, weighted on the evidence's scale
    evidence: Evidence
    search: Search
    rng: np.random.Generator

    @property
    def unit(self) -> float:
        """The input's weight that one unit of evidence stands for."""
        return self.sample.unit * self.sample.counts.sum() / self.evidence.weights.sum()


class Estimator(BaseEstimator):
    """Base of the estimators. A subclass keeps all that it has learnt in ``_state``."""

    _max_features: ClassVar[int] = 100
    preset: str
    n_centers: int | None
    standardize: bool
    sample_size: int
    n_folds: int
    fold_average: str
    random_state: Any
    _state: dict[str, Any]

    def _check_features(self, n_features: int) -> None:
        if n_features > self._max_features:
            raise InputError(
                f"{n_features} features are more than the {self._max_features} that "
                f"{type(self).__name__} takes, as its cost grows with their cube: "
                "choose columns, or reduce them first with PCA."
            )

    def _start_fit(self, X: Any, sample_weight: Any, *, drop_redundant: bool = False) -> Training:
        """Check everything that can be checked at once, then draw and prepare the sample."""
        check_settings(self.get_params())
        table = read_table(X)
        _require_rows(len(table.points), "")
        self._check_features(table.points.shape[1])
        weights, seed = table.weights(sample_weight), draw_seed(self.random_state)
        sample = draw_sample(table.points, weights, self.sample_size, seed)
        unusable = "missing values" if weights is None else "missing values or zero weight"
        _require_rows(sample.n_usable, f" without {unusable}", sample.counts.sum())
        points, counts = distinct_rows(sample.points, sample.counts)
        if len(points) < 2:
            raise InputError("All rows are the same, so they have no density: check the columns.")
        auto, rng = self.preset == "auto", np.random.default_rng(seed)
        scaling: Any = "columns" if self.standardize else "common"
        frame = choose_frame(
            points, counts, scaling, robust=auto, drop_redundant=auto and drop_redundant
        )
        working = frame.enter(points)
        prepare = partial(smoothed_evidence, max_rows=self.sample_size) if auto else plain_evidence
        evidence = prepare(working, counts, rng)
        rows = Evidence(working, counts * (evidence.weights.sum() / counts.sum()), evidence.floor)
        search = Search(self.n_folds, self.fold_average, getattr(self, "nonnegative", False))
        return Training(table, weights, sample, frame, rows, evidence, search, rng)

    def _finish_fit(self, training: Training, **state: Any) -> None:
        """Replace what an earlier fit has learnt."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)
        state["extent"] = _extent(training.sample)
        self._restore(state, training.table.names, training.search.results())
        needed = max(30, 5 * len(training.frame.kept))
        if (worth := training.evidence.weights.sum()) < needed:
            warn(
                f"The data is worth about {worth:.0f} rows, too little evidence for "
                f"{len(training.frame.kept)} features: structure may be missed below {needed}."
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
        table, name = read_table(X), type(self).__name__
        if (found := table.points.shape[1]) != self.n_features_in_:
            raise InputError(
                f"X has {found} features, but {name} is expecting {self.n_features_in_} features "
                "as input: give the columns that it was fitted on."
            )
        self._check_features(found)
        known = getattr(self, "feature_names_in_", None)
        if known is not None and table.names not in (None, list(known)):
            raise InputError(
                f"X has the columns {table.names}, but {name} was fitted on {list(known)}: "
                "give those, in that order."
            )
        return table

    def _extent(self) -> Array:
        """Return the range (D, 2) in which to draw the data."""
        return self._state["extent"]

    def _feature_labels(self) -> Array:
        positions = [str(position) for position in range(self.n_features_in_)]
        return np.array(getattr(self, "feature_names_in_", positions), dtype=object)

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


def warn(message: str) -> None:
    warnings.warn(message, DlsddrWarning, stacklevel=4)


def _require_rows(count: int, kind: str, repeats: float = 0) -> None:
    if count < _LEAST_ROWS and (count < 2 or repeats < _LEAST_ROWS):
        raise InputError(
            f"Too few rows: found {count} sample(s){kind}, and a fit needs at least {_LEAST_ROWS}."
        )


def _extent(sample: Sample) -> Array:
    """Return each column's range, less its far outliers."""
    ranges = []
    for column in sample.points[:20_000].T:
        low, high = weighted_quantiles(column, sample.counts[: len(column)], [0.002, 0.998])
        margin = 0.25 * (high - low)
        low, high = max(low - margin, column.min()), min(high + margin, column.max())
        margin = 0.03 * (high - low) or 0.5
        ranges.append((low - margin, high + margin))
    return np.array(ranges)
