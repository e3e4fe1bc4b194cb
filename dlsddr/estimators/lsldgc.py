"""Least-squares log-density gradient clustering."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from sklearn.base import ClusterMixin

from dlsddr.core.ascent.field import Motion, Recipe, SampleField
from dlsddr.core.fields.bootstrap import match_modes, replicate_modes, summarize_modes
from dlsddr.core.fields.local_clusters import LocalClusters, local_clusters
from dlsddr.core.jit import Array
from dlsddr.core.local.pieces import Pieces
from dlsddr.core.modes.clusters import (
    Clustering,
    find_clusters,
    label_block,
    renumbering,
    with_cores,
)
from dlsddr.core.ratios.kernel_sums import derivative_indices
from dlsddr.engine.features import find_modes
from dlsddr.engine.passes import RowMapper, count_members, count_rows
from dlsddr.engine.run import compute, stage
from dlsddr.engine.search import replicates
from dlsddr.errors import warn
from dlsddr.estimators import _auto, _paper
from dlsddr.estimators._base import Training
from dlsddr.estimators._local import LocalFit
from dlsddr.estimators._mover import Mover, warn_of_flagged
from dlsddr.estimators._records import damaged

# A joined peak with this share of the rows is worth telling of.
_NOTABLE_SHARE = 0.1
# Sampled sizes this many standard errors apart are in the same order as the true ones.
_CERTAIN = 6.0
_SURELY_LARGER = 0.5


class _Clustered(NamedTuple):
    model: Clustering
    sizes: Array | None  # None if it takes a count of all rows to put the clusters in order
    steps: int
    bootstrap: Callable[[Clustering], Sequence[Array]]  # where each replicate has a model's modes
    widths: Array | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class LSLDGC(ClusterMixin, Mover):
    """Cluster points by the mode of the density that they climb to.

    Parameters
    ----------
    min_cluster_size : float, optional
        The least number of rows (or weight) in a cluster; below 1, the least share of them.
        A smaller cluster is joined to its neighbour. By default 1.5 log n rows, at least 5.
    update : {"simultaneous", "coordinate"}, default="simultaneous"
        Whether a step moves along all columns at once, or along one after the other.
    preset : {"auto", "paper"}, default="auto"
        "auto" lets the data choose the model and keeps only modes that are deep enough;
        "paper" is the published recipe, made for a few hundred clean rows.
    n_centers : int, optional
        Number of kernel centres (b). By default the rows choose, with no fixed limit.
    standardize : bool, default=True
        Scale each column by its own spread, so that its unit cannot change the labels.
    nonnegative : bool, default=False
        Keep the kernels' coefficients from being negative. With the paper's preset and the
        coordinate update, no step can then go down.
    n_bootstrap : int, default=0
        Replicates from which to estimate each mode's error and frequency.
    sample_size : int, optional
        The most rows that the model is fitted to, drawn at random. All rows are labelled.
        By default every row counts, or 100,000 with the paper's preset or ``n_centers``.
    max_iter : int, default=500
        The most steps for one point.
    n_folds, fold_average, random_state
        As in `LSDDR`.

    Attributes
    ----------
    labels_ : int32 array of shape (n,)
        0 is the largest cluster, and -1 none. Lazy if the input is.
    status_ : int8 array of shape (n,)
        See `status`.
    n_clusters_ : int
    cluster_centers_ : array of shape (n_clusters_, D)
        The modes, in the input's units.
    mode_depths_ : array of shape (n_clusters_,)
        Log density of each mode above its pass to a higher one: infinite for the highest, and
        NaN with the paper's preset.
    mode_errors_, mode_covariances_ : arrays of shape (n_clusters_, D) and (n_clusters_, D, D)
        With a bootstrap, the standard errors and the covariance of each mode's place.
    mode_frequencies_ : array of shape (n_clusters_,)
        With a bootstrap, the share of the replicates that have the mode.
    n_iter_ : int
        The longest climb in the fit.
    cv_results_, n_features_in_, feature_names_in_
        As in `LSDDR`. A large input's model chooses widths place by place, so its
        ``cv_results_`` only counts its pieces by width.

    Examples
    --------
    >>> from dlsddr import LSLDGC, datasets
    >>> X, _ = datasets.three_blobs(3000, random_state=0)
    >>> model = LSLDGC(random_state=0).fit(X)
    >>> model.n_clusters_
    3
    >>> model.cluster_centers_[0].round(1) + 0
    array([0., 1.])
    >>> model.predict([[0.2, 0.8]])
    array([0], dtype=int32)
    """

    _stored_name = "LSLDGC"

    min_cluster_size: float | None = None
    update: str = "simultaneous"
    preset: str = "auto"
    n_centers: int | None = None
    standardize: bool = True
    nonnegative: bool = False
    n_bootstrap: int = 0
    sample_size: int | None = None
    max_iter: int = 500
    n_folds: int = 5
    fold_average: str = "mean"
    random_state: Any = None

    def _fit(self, X: Any, sample_weight: Any) -> None:
        with stage("fit"):
            training = self._start_fit(X, sample_weight, drop_redundant=True)
            found: _Clustered = self._fit_either(training, beyond_sample=True)
        table, model = training.table, found.model
        mapper, n_clusters = partial(label_block, model, self._motion()), len(model.modes)
        labels, status = table.apply(mapper, "climb", "label", "status")
        sizes = found.sizes
        if sizes is None and table.is_lazy:
            sizes = count_rows(mapper, "label", n_clusters, training.source)
        elif sizes is None:
            (weights,) = compute(training.source.weights, stage="count")
            sizes = count_members(labels, weights, n_clusters)
        order = np.lexsort([*model.modes.T[::-1], -(sizes / sizes.max(initial=1e-300)).round(12)])
        state: dict[str, Any] = {"model": model.relabel(order), "n_iter": float(found.steps)}
        if self.n_bootstrap:
            places = model.scaler.leave(np.array(found.bootstrap(state["model"])))
            state["frequencies"], state["covariances"] = summarize_modes(places)
        self._finish_fit(training, found.widths, **state)
        if table.is_lazy:
            labels, status = table.apply(self._row_mapper(), "climb", "label", "status")
        else:
            labels = renumbering(order)[labels]
        self.labels_ = table.like_input(labels, "label")
        self.status_ = table.like_input(status, "status")
        warn_of_flagged(status)

    def predict(self, X: Any) -> Any:
        """Climb from new points, and return the cluster of the mode that each reaches.

        Parameters
        ----------
        X : array-like of shape (n, D)

        Returns
        -------
        labels : int32 array of shape (n,)
            -1 where there is none; `status` says why. Lazy if ``X`` is.
        """
        table = self._read_more(X)
        labels, status = table.apply(self._row_mapper(), "climb", "label", "status")
        warn_of_flagged(status)
        return table.like_input(labels, "label")

    def _use_sample_fit(self, training: Training, field: SampleField, recipe: Recipe) -> _Clustered:
        rows, motion = training.rows, self._motion()
        min_size = self._min_size(training.rows.weights.sum(), training.unit)
        found = find_clusters(training.scaler, field, rows, training.observed, motion, min_size)
        if found.doubtful > _NOTABLE_SHARE * rows.weights.sum():
            warn("A shallow mode was joined to its neighbour: there is too little evidence for it.")

        def bootstrap(model: Clustering) -> Sequence[Array]:
            replicate = partial(replicate_modes, model, recipe, training.observed, motion, min_size)
            return replicates(replicate, self.n_bootstrap, training.rng)

        sizes = count_members(found.labels, rows.weights, len(found.model.modes))
        in_order = training.sample.is_whole or _are_in_order(
            sizes * training.unit / training.sample.unit
        )
        model = with_cores(found, rows, motion, training.rng)
        return _Clustered(model, sizes if in_order else None, found.steps, bootstrap)

    def _fit_locally(self, training: Training, fit: LocalFit) -> _Clustered:
        def cluster(pieces: Pieces) -> tuple[LocalClusters, int]:
            min_size = self._min_size(pieces.weights.sum(), fit.stream.unit)
            found = find_modes(pieces, self.max_iter, min_size)
            model = local_clusters(training.scaler, pieces, found, self._motion(), training.rng)
            return model, found.longest_climb

        def bootstrap(model: Clustering) -> Sequence[Array]:
            twins = (cluster(fit.run(k + 1))[0] for k in range(self.n_bootstrap))
            return [match_modes(model, twin, self._motion()) for twin in twins]

        pieces = fit.run()
        model, steps = cluster(pieces)
        sizes = count_members(model.piece_labels, pieces.weights, len(model.modes))
        # Pieces on a border are given whole to one side, so their sums are rough.
        in_order = (np.diff(np.log(np.sort(sizes))) > _SURELY_LARGER).all() and _are_in_order(sizes)
        return _Clustered(model, sizes if in_order else None, steps, bootstrap, pieces.widths)

    def _fit_field(self, training: Training) -> tuple[SampleField, Recipe]:
        settings = training.search, self.n_centers, training.rng
        if self.preset == "auto":
            return _auto.fit_for_modes(training.observed, *settings)
        indices = derivative_indices(len(training.scaler.kept), 1)
        grid = _paper.CLUSTER_GRID
        return _paper.fit_ratios(training.observed, indices, grid, *settings, for_climbing=True)

    def _min_size(self, total: float, unit: float) -> float:
        """Return the least size of a cluster, in observations, each of the weight ``unit``."""
        size = self.min_cluster_size
        if size is None:
            # The chance clumps in a long tail grow with the logarithm of the rows.
            by_chance = max(5.0, 1.5 * np.log(total))
            return by_chance if self.preset == "auto" else 0.0
        size = size * total if size < 1 else size / unit
        return size * (1 - 1e-9)  # a cluster of exactly that size stays, whatever the rounding

    def _motion(self) -> Motion:
        return Motion(self.max_iter, 0, self.update == "coordinate")

    def _row_mapper(self) -> RowMapper:
        return partial(label_block, self._state["model"], self._motion())

    def _restore(
        self, state: dict[str, Any], names: list[str] | None, cv_results: dict[str, Array]
    ) -> None:
        super()._restore(state, names, cv_results)
        model = state["model"]
        self.cluster_centers_, self.mode_depths_ = model.scaler.leave(model.modes), model.depths
        self.n_clusters_, self.n_iter_ = len(model.modes), int(state["n_iter"])
        if "frequencies" in state:
            self.mode_frequencies_ = state["frequencies"]
            self.mode_covariances_ = state["covariances"]
            self.mode_errors_ = np.sqrt(np.einsum("caa->ca", state["covariances"]))

    def _check_state(self, state: dict[str, Any]) -> None:
        model = state["model"]
        if not model.field.has_order(1) or model.field.needs_rows == hasattr(model, "piece_labels"):
            raise damaged("its gradient is not whole")
        if ("frequencies" in state) != ("covariances" in state):
            raise damaged("its bootstrap is not whole")

    def _summary(self) -> xr.Dataset:
        """Return the tables that a job stores beside the rows."""
        tables: dict[str, Any] = {
            "mode": (("cluster", "feature"), self.cluster_centers_),
            "mode_depth": ("cluster", self.mode_depths_),
        }
        if hasattr(self, "mode_errors_"):
            tables["mode_error"] = ("cluster", "feature"), self.mode_errors_
            tables["mode_frequency"] = "cluster", self.mode_frequencies_
        return xr.Dataset(tables, {"feature": self._feature_labels()})

    def _facts(self) -> dict[str, str]:
        lines = [
            f"{label}: ({', '.join(f'{value:.4g}' for value in mode)})"
            for label, mode in enumerate(self.cluster_centers_[:10])
        ]
        modes = "\n".join(lines + ["..."] * (self.n_clusters_ > len(lines)))
        return super()._facts() | {"Clusters": str(self.n_clusters_), "Modes": modes}


def _are_in_order(counts: Array) -> bool:
    """Tell whether chance leaves the order of these counts of rows alone."""
    counts = np.sort(counts)
    return bool((np.diff(counts) >= _CERTAIN * np.sqrt(counts[1:] + counts[:-1] + 1)).all())
