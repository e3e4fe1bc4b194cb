"""All that jobs and pictures may ask of a fitted estimator, besides its public attributes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from dlsddr.core.jit import Array
from dlsddr.core.modes.clusters import place_block
from dlsddr.core.modes.view import View
from dlsddr.core.sample.cosine import unit_rows
from dlsddr.engine.passes import RowMapper
from dlsddr.engine.sweep import LazyRows
from dlsddr.estimators._settings import check_settings


@dataclass(frozen=True)
class Fitted:
    """An `LSDDR` has only ``features``, ``extent`` and ``read``. Units are the input's."""

    estimator: Any

    @property
    def features(self) -> Array:
        return self.estimator._feature_labels()

    @property
    def extent(self) -> Array:
        """The range (D, 2) in which to draw the data."""
        return self.estimator._state["extent"]

    @cached_property
    def view(self) -> View | None:
        """The plane in which a wide table's clusters are drawn, in place of two features."""
        return getattr(self.estimator, "_view", lambda: None)()

    @property
    def is_cosine(self) -> bool:
        """Whether rows are drawn at length 1."""
        return getattr(self.estimator, "metric", None) == "cosine"

    @property
    def mapper(self) -> RowMapper:
        """The function from a block of rows to its per-row answers."""
        view = self.view
        return self.estimator._row_mapper(whole=True, **{"view": view} if view else {})

    @property
    def plain_mapper(self) -> RowMapper:
        """The `mapper` less the view."""
        return self.estimator._row_mapper(whole=True)

    @property
    def labeller(self) -> RowMapper:
        """The `mapper` for labels alone."""
        return self.estimator._row_mapper()

    @property
    def scorer(self) -> RowMapper:
        """The `plain_mapper`, with an outlier score even if an earlier version made the model."""
        return self.estimator._scoring_mapper()

    @property
    def placer(self) -> Callable[[Array, Array], Array] | None:
        """The function from a block of rows and their labels to their places in the `view`."""
        view = self.view
        return view and partial(place_block, self.estimator._state["model"].scaler, view)

    @property
    def times(self) -> dict[str, str]:
        """The kind of each feature that holds dates or durations."""
        return dict(self.estimator._times)

    def check(self, kinds: list[str | None]) -> None:
        """Refuse what `fit` would refuse before it reads a row. ``kinds`` are those of times."""
        check_settings(self.estimator.get_params())
        self.estimator._check_features(len(kinds))
        self.estimator._check_times(kinds)

    def fit(self, X: Any, sample_weight: Any, randoms: Any = None) -> tuple[RowMapper, int] | None:
        """Fit, but label no row.

        If the clusters' order of size is left open, return the `mapper` less the view, and their
        number: a count of its labels must then go to `renumber`.
        """
        if not self.estimator._fit_without_labels(X, sample_weight, randoms):
            return None
        return self.plain_mapper, len(self.estimator._state["model"].modes)

    def renumber(self, sizes: Array) -> Array:
        """Order the clusters by their ``sizes``; return the new label of each old one and of -1."""
        return self.estimator._renumber(sizes)

    @property
    def summary(self) -> xr.Dataset:
        """The tables of modes, curves or sheets."""
        return self.estimator._summary()

    @property
    def shares(self) -> Array:
        """About how much of the rows each cluster has, if the model has a tree."""
        if (tree := getattr(self.estimator, "tree_", None)) is None:
            return np.empty(0)
        sizes = np.bincount(tree.label + 1, tree.size, self.estimator.n_clusters_ + 1)
        return sizes[1:] / sizes.sum()

    def at_level(self, level: float) -> tuple[Array, Array]:
        """Cut at a number of clusters, or at a least significance of ridges.

        Return for each of the model's own the number of what it is then a part of, or -1, and the
        significance of that.
        """
        numbers, significance = self.estimator._at_level(level)
        return numbers, np.r_[significance, 0][numbers]

    def read(self, X: Any, sample_weight: Any) -> LazyRows:
        rows = self.estimator._read_more(X).rows(sample_weight)
        return LazyRows(rows.points.map_blocks(unit_rows), rows.weights) if self.is_cosine else rows

    def gradient(self, points: Array) -> Array:
        """Return the gradient of the log density at ``points`` (n, D)."""
        scaler, field = self.estimator._state["model"][:2]
        return scaler.slopes(points, field.gradient(scaler.enter(points)))

    def paths(self, points: Array, n_steps: int = 30) -> Array:
        """Return the first steps from ``points`` (n, D) and the end, as (n, n_steps + 2, D)."""
        (scaler, field), options = (
            self.estimator._state["model"][:2],
            self.estimator._ascent_options(),
        )
        motions = [*(options._replace(max_iter=k) for k in range(n_steps + 1)), options]
        return np.stack(
            [scaler.leave(field.move(scaler.enter(points), m).ends) for m in motions], 1
        )
