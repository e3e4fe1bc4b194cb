"""Least-squares log-density gradient clustering."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr
from sklearn.base import ClusterMixin, clone
from sklearn.utils.validation import check_is_fitted

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.fields.bootstrap import summarize_modes
from dlsddr.core.jit import Array
from dlsddr.core.modes.background_cut import cluster_significance, cut_above_background
from dlsddr.core.modes.clusters import Clusters, Outputs, renumbering
from dlsddr.core.modes.ranks import Ranker, gaussian_quantiles
from dlsddr.core.modes.tree import CutRule, Tree, cut_tree, is_whole, join, stable_levels
from dlsddr.core.modes.view import View, make_view
from dlsddr.core.ratios.kernel_sums import derivative_indices
from dlsddr.core.sample.sampling import MOST_COLUMNS
from dlsddr.core.sample.scaling import Scaler
from dlsddr.engine.helper import compile_beside
from dlsddr.engine.passes import RowMapper, count_members, count_rows
from dlsddr.engine.run import brief_tasks, compute, stage
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError, warn
from dlsddr.estimators import _paper
from dlsddr.estimators._bandwidth import fit_with_bandwidth
from dlsddr.estimators._blur import fit_on_curves
from dlsddr.estimators._clusters import Clustered, Finder
from dlsddr.estimators._graph import cluster_on_graph
from dlsddr.estimators._kernels import fit_with_kernels
from dlsddr.estimators._lattice import fit_on_lattice
from dlsddr.estimators._mover import Mover, warn_of_flagged
from dlsddr.estimators._records import damaged
from dlsddr.estimators._routes import Route
from dlsddr.estimators._settings import check_settings
from dlsddr.estimators._table import Table
from dlsddr.estimators._training import Training
from dlsddr.estimators.tree import ClusterTree, publish_tree
from dlsddr.io.table.order import warn_if_unordered
from dlsddr.io.table.times import as_text

# A joined peak with this share of the rows, and of the significance needed, is worth a warning.
_NOTABLE_SHARE, _NEARLY = 0.1, 0.9
# The columns up to which a sample's covariance takes seconds.
_WIDEST = 4096
# A table of fewer values is fitted in one thread, as starting tasks would take longer than they do.
_FEW_VALUES = 2**15
# What pictures show of unit rows, and the modes that a notebook lists.
_UNIT_EXTENT, _LISTED_MODES = [-1.05, 1.05], 10


@dataclass(kw_only=True, repr=False, eq=False)
class LSLDGC(ClusterMixin, Mover):
    """Cluster points by the mode of the density that they climb to.

    Parameters
    ----------
    n_clusters : int, optional
        Keep this many clusters, parted at the widest and emptiest gaps; fewer, with a warning, if
        the density has fewer peaks. By default, all that chance does not explain. The paper's
        preset keeps the largest.
    cluster_all : bool, default=True
        If False, a cluster is what stands out from the background, which gets -1.
    min_cluster_size : float, optional
        The least number of rows (or weight) in a cluster; below 1, the least share of them.
        A smaller cluster is joined to its neighbour.
    update : {"simultaneous", "coordinate"}, default="simultaneous"
        Whether a step moves along all columns at once, or along one after the other.
    metric : {"euclidean", "cosine"}, default="euclidean"
        With "cosine" only a row's direction counts, and the modes have length 1. No column is
        scaled, and a row of zeros gets -1.
    bandwidth : float or sequence of float, optional
        As in `LSDDR`. The clusters are the significant modes of the blurred rows, and no cluster
        spans a gap of over six bandwidths.
    geometry, period
        As in `LSDDR`.
    preset : {"auto", "paper"}, default="auto"
        "auto" lets the data choose the model and keeps only modes that are significant;
        "paper" is the published recipe, made for a few hundred clean rows.
    n_centers : int, optional
        Number of kernel centres (b). Giving it asks for kernels in any number of columns.
    standardize : bool, default=True
        Scale each column by its own spread, so that its unit cannot change the labels.
    nonnegative : bool, default=False
        Keep the kernels' coefficients from being negative. With the paper's preset and the
        coordinate update, no step can then go down. A spline has no kernels, and warns.
    n_bootstrap : int, default=0
        Replicates from which to estimate each mode's error and frequency.
    sample_size : int, optional
        The most rows that the model is fitted to, drawn at random. All rows are labelled.
        By default every row counts, or 100,000 with the paper's preset.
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
    cluster_significance_ : array of shape (n_clusters_,)
        In standard errors, how surely each cluster stands above its pass to a higher one, or above
        the background. It is always finite. The paper's preset has none.
    tree_ : ClusterTree
        All peaks, and how they join. The paper's preset has none.
    levels_ : int array of shape (at most 5,)
        The numbers of clusters at which the tree is most stable, the best first. Each is for
        ``cut(n_clusters=...)``. The paper's preset has none.
    mode_errors_, mode_covariances_ : arrays of shape (n_clusters_, D) and (n_clusters_, D, D)
        With a bootstrap, the standard errors and the covariance of each mode's place.
    mode_frequencies_ : array of shape (n_clusters_,)
        With a bootstrap, the share of the replicates that have the mode.
    n_directions_ : int
        The dimensions of the model. Of up to 4,096 columns it keeps the directions that hold the
        structure, if they are over 100, or over 40 with few rows.
    n_iter_ : int
        The longest climb in the fit.
    cv_results_, n_features_in_, feature_names_in_
        As in `LSDDR`. A wide table's neighbour graph has empty ``cv_results_``.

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
    _task = "modes"

    n_clusters: int | None = None
    cluster_all: bool = True
    min_cluster_size: float | None = None
    update: str = "simultaneous"
    metric: str = "euclidean"
    bandwidth: Any = None
    geometry: str | None = None
    period: Any = None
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

    @property
    def _max_features(self) -> int:  # type: ignore[override]
        is_plain = self.preset == "auto" and self.geometry is None and self.period is None
        return _WIDEST if is_plain else MOST_COLUMNS

    def _fit(self, X: Any, sample_weight: Any, randoms: Any) -> None:
        table, source, needs_count = self._fit_model(X, sample_weight, randoms)
        # For `cut`. Lazy rows may be held somewhere, and that must end with the fit.
        self._rows = table, LazyRows(table.points) if table.is_lazy else source, table.checksum()
        self._label(table, source, needs_count)
        warn_if_unordered(X)

    def _fit_without_labels(self, X: Any, sample_weight: Any, randoms: Any) -> bool:
        return self._fit_model(X, sample_weight, randoms)[-1]

    def _fit_model(self, X: Any, sample_weight: Any, randoms: Any) -> tuple[Table, LazyRows, bool]:
        """Return the rows, and whether it takes a count of them all to order the clusters."""
        if self.preset == "paper" and not self.cluster_all:
            raise InputError('cluster_all=False needs a density: leave out preset="paper".')
        if self.metric == "cosine" and not (self.geometry is None and self.period is None):
            raise InputError(
                'metric="cosine" has a geometry of its own: give no geometry or period.'
            )
        with stage("fit"):
            training, route, table, source = self._start_fit(X, sample_weight, randoms)
            with brief_tasks(training.is_held and training.observed.points.size < _FEW_VALUES):
                state, sizes, replicate = self._find_clusters(training, route)
        if self.metric == "cosine":
            size = table.points.shape[1]
            state["model"] = state["model"]._replace(scaler=training.scaler._replace(cosine=size))
            state["extent"] = np.tile(_UNIT_EXTENT, (size, 1))
        if route is not Route.GRAPH:
            _tell_of_directions(training.scaler)
        _warn_of_cut(state.get("tree"), self.n_clusters, len(state["model"].modes))
        if not self.cluster_all:
            self._cut(state, CutRule(self.n_clusters))
        sizes = sizes if self.cluster_all and not training.footprint else None
        _put_in_order(state, np.zeros(len(state["model"].modes)) if sizes is None else sizes)
        if self.n_bootstrap:
            model = state["model"]
            as_fitted = model._replace(scaler=training.scaler)
            found = self._bootstrap(training, partial(replicate, as_fitted))
            ways = model.scaler.ways(model.modes, found)
            state["frequencies"], state["covariances"] = summarize_modes(ways)
        self._finish_fit(training, table, **state)
        return table, source, sizes is None

    def _find_clusters(self, training: Training, route: Route) -> Clustered:
        finder = Finder(self._ascent_options(), self.n_clusters, self.min_cluster_size)
        match route:
            case Route.PAPER:
                indices = derivative_indices(len(training.scaler.kept), 1)
                return finder.by_paper(training, *_paper.fit_ratios(training, indices))
            case Route.GRAPH:
                return cluster_on_graph(finder, training)
            case Route.BANDWIDTH:
                fitting = fit_with_bandwidth(training)
            case Route.BLUR:
                fitting = fit_on_curves(training) or fit_on_lattice(training)
            case Route.LATTICE:
                fitting = fit_on_lattice(training)
            case Route.KERNEL:
                compile_beside("kernels")
                fitting = fit_with_kernels(training)
        return finder.in_density(training, fitting)

    def _renumber(self, sizes: Array) -> Array:
        """Order the clusters by their ``sizes``; return the table of new labels by old."""
        table = _put_in_order(self._state, sizes)
        self._restore(self._state, self._names(), self.cv_results_)
        return table

    def _label(self, table: Table, source: LazyRows, needs_count: bool) -> None:
        count = len(self._state["model"].modes)
        if needs_count and table.is_lazy:
            self._renumber(count_rows(self._row_mapper(), "label", count, source))
        labels, status = table.apply(self._row_mapper(), "climb", "label", "status")
        if needs_count and not table.is_lazy:
            (weights,) = compute(source.weights, stage="count")
            labels = self._renumber(count_members(labels, weights, count))[labels]
        self.labels_ = table.like_input(labels, "label")
        self.status_ = table.like_input(status, "status")
        warn_of_flagged(status)

    def _cut(self, state: dict[str, Any], level: CutRule) -> Array:
        """Give the model in ``state`` the clusters of a ``level``; return their rough sizes."""
        tree = state["tree"]
        if self.cluster_all:
            cut = cut_tree(tree, level)
        else:
            cut, state["limits"] = cut_above_background(tree, state["background"], level)
        state["model"] = state["model"].regroup(tree, cut, self._ascent_options())
        return np.bincount(
            cut.labels, tree.sizes if self.cluster_all else state["background"].masses
        )

    def cut(self, *, n_clusters: int | None = None, min_depth: float | None = None) -> Self:
        """Return a new fitted estimator at another level of `tree_`, with no refit.

        It has ``labels_`` if this one was fitted in this process, which then labels its rows
        again, unless they were changed in place. It has no bootstrap errors. With neither
        argument, this is the default cut.

        Parameters
        ----------
        n_clusters : int, optional
            Keep this many clusters, parted at the widest and emptiest gaps. See `levels_`.
        min_depth : float, optional
            Or keep every peak that stands this far above its pass to a higher one, in log density,
            whether or not that is significant.

        Returns
        -------
        LSLDGC

        Examples
        --------
        >>> from dlsddr import LSLDGC, datasets
        >>> model = LSLDGC(random_state=0).fit(datasets.three_blobs(900, random_state=0)[0])
        >>> model.n_clusters_, model.cut(n_clusters=2).n_clusters_
        (3, 2)
        """
        tree, level = self._tree("cut"), CutRule(n_clusters, min_depth)
        check_settings(level._asdict())
        if None not in level:
            raise InputError("Give cut either n_clusters or min_depth, not both.")
        twin, rows = clone(self), getattr(self, "_rows", None)
        dropped = "frequencies", "covariances", "limits"
        state = {name: value for name, value in self._state.items() if name not in dropped}
        sizes = twin._cut(state, level)
        twin.n_bootstrap, twin.n_clusters = 0, n_clusters if min_depth is None else len(sizes)
        if min_depth is None:
            _warn_of_cut(tree, n_clusters, len(sizes))
        _put_in_order(state, sizes)
        twin._restore(state, self._names(), self.cv_results_)
        if rows:
            table, source, checksum = rows
            if table.checksum() != checksum:
                warn("X has changed since the fit, so the cut has no labels_: call its predict.")
                return twin
            twin._rows = rows
            # Lazy rows are not read, so their order rests on the sizes that the tree has.
            twin._label(table, source, needs_count=not table.is_lazy)
        return twin

    def _at_level(self, count: int) -> tuple[Array, Array]:
        cut = self.cut(n_clusters=count)
        own, peaks = np.unique(self.tree_.label, return_index=True)
        return cut.tree_.label[peaks[own >= 0]], cut.cluster_significance_

    def _tree(self, purpose: str) -> Tree:
        check_is_fitted(self)
        if "tree" not in self._state:
            made = 'with preset="paper"' if self.preset == "paper" else "by an earlier version"
            raise InputError(
                f"{purpose} needs the tree of peaks, which a model made {made} lacks: "
                "fit it again, with the default preset."
            )
        return self._state["tree"]

    def membership(self, X: Any) -> Any:
        """Say how firmly each point belongs to the cluster that `predict` gives it.

        It is the cluster's share of the density there, times the chance that the point is not
        background. So it is near 1 in a core, and about a half on a border or at a cluster's rim.

        Parameters
        ----------
        X : array-like of shape (n, D)

        Returns
        -------
        membership : float32 array of shape (n,)
            From 0 to 1, and 0 for the label -1. Lazy if ``X`` is.

        Examples
        --------
        >>> from dlsddr import LSLDGC, datasets
        >>> model = LSLDGC(random_state=0).fit(datasets.three_blobs(900, random_state=0)[0])
        >>> core, border = model.membership([[0, 1], [0, -1]])
        >>> bool(core > 0.9 > border)
        True
        """
        self._tree("membership")
        table = self._read_more(X)
        (values,) = table.apply(self._row_mapper(whole=True), "climb", "membership")
        return table.like_input(values, "membership")

    def outlier_score(self, X: Any) -> Any:
        """Return for each point the share of its cluster that is denser than the point is.

        The scores of a cluster's own rows are spread evenly, so those over 0.99 are its outermost
        hundredth, whatever its size and shape.

        Parameters
        ----------
        X : array-like of shape (n, D)

        Returns
        -------
        scores : float32 array of shape (n,)
            From 0 at a mode to 1, which is also that of the label -1. Lazy if ``X`` is.

        Examples
        --------
        >>> from dlsddr import LSLDGC, datasets
        >>> model = LSLDGC(random_state=0).fit(datasets.three_blobs(900, random_state=0)[0])
        >>> core, far = model.outlier_score([[0, 1], [0, 4]])
        >>> bool(core < 0.2 and far > 0.99)
        True
        """
        self._tree("outlier_score")
        if (ranking := self._ranking()) is None:
            raise InputError(
                "outlier_score needs the densities of each cluster's rows, which a model made by "
                "an earlier version lacks: fit it again."
            )
        table = self._read_more(X)
        mapper = self._state["model"].mapper(
            self._ascent_options(), self._asked()._replace(ranking=ranking)
        )
        (values,) = table.apply(self._within_footprint(mapper), "climb", "outlier_score")
        return table.like_input(values, "outlier_score")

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

    def _ascent_options(self) -> AscentOptions:
        return AscentOptions(self.max_iter, 0, self.update == "coordinate")

    def _row_mapper(self, *, whole: bool = False, view: View | None = None) -> RowMapper:
        outputs = self._asked()
        if whole and "background" in self._state:
            outputs = outputs._replace(with_membership=True, view=view, ranking=self._ranking())
        return self._within_footprint(self._state["model"].mapper(self._ascent_options(), outputs))

    def _scoring_mapper(self) -> RowMapper:
        """Where the densities of its rows were not stored, each peak is taken for a Gaussian."""
        if "tree" not in self._state or self._ranking():
            return self._row_mapper(whole=True)
        tree, model = self._state["tree"], self._state["model"]
        quantiles = gaussian_quantiles(tree.heights, tree.peaks.shape[1])
        ranker = Ranker(quantiles, tree.sizes, model.peak_labels)
        outputs = self._asked()._replace(with_membership=True, ranking=ranker)
        return model.mapper(self._ascent_options(), outputs)

    def _asked(self) -> Outputs:
        if "background" not in self._state:  # the paper's preset, and format 1, have none
            return Outputs()
        return Outputs(self._state["background"].floor, self._state.get("limits"))

    def _ranking(self) -> Ranker | None:
        if (quantiles := self._state["background"].quantiles) is None:
            return None
        return Ranker(quantiles, self._state["tree"].sizes, self._state["model"].peak_labels)

    def _view(self) -> View | None:
        """Return the plane in which a wide table's clusters are drawn."""
        model = self._state["model"]
        if model.scaler.directions is None or not isinstance(model, Clusters):
            return None
        shown = slice(max(self.n_clusters_, 1))
        sizes = np.bincount(model.peak_labels, self._state["tree"].sizes)
        return make_view(*(part[shown] for part in (*model.outlines(), sizes)))

    def _restore(
        self, state: dict[str, Any], names: list[str] | None, cv_results: dict[str, Array]
    ) -> None:
        super()._restore(state, names, cv_results)
        model, limits = state["model"], state.get("limits")
        count = len(model.modes) if limits is None else int(np.count_nonzero(limits < np.inf))
        self.cluster_centers_ = model.scaler.leave(model.modes[:count])
        self.mode_depths_, self.n_directions_ = model.depths[:count], len(model.scaler.kept)
        self.n_clusters_, self.n_iter_ = count, int(state["n_iter"])
        if tree := state.get("tree"):
            labels = np.full(len(tree.peaks) + 1, -1, np.int32)
            labels[tree.owners] = np.where(model.owner_labels < count, model.owner_labels, -1)
            self.tree_: ClusterTree = publish_tree(tree, model.scaler, labels, state["unit"])
            self.levels_ = stable_levels(tree)
            owned = np.zeros(len(tree.peaks) + 1, np.int32)
            owned[tree.owners] = model.owner_labels
            # A stored model may have a cluster that owns no peak.
            used, own = np.unique(owned[:-1], return_inverse=True)
            sure = np.zeros(len(model.modes))
            sure[used] = cluster_significance(tree, state["background"], own, limits is not None)
            self.cluster_significance_ = sure[:count]
        if "frequencies" in state:
            self.mode_frequencies_ = state["frequencies"][:count]
            self.mode_covariances_ = state["covariances"][:count]
            self.mode_errors_ = np.sqrt(np.einsum("caa->ca", self.mode_covariances_))

    def _check_state(self, state: dict[str, Any]) -> None:
        model = state["model"]
        if not model.field.has_order(1):
            raise damaged("its gradient is not whole")
        if ("frequencies" in state) != ("covariances" in state):
            raise damaged("its bootstrap is not whole")
        if not {"tree", "background", "unit", "limits"}.isdisjoint(state) and not (
            {"tree", "background", "unit"} <= state.keys()
            and is_whole(state["tree"], len(model.owner_labels))
            and model.field.has_density
            and np.size(state["background"].quantiles)
        ):
            raise damaged("its tree is not whole")

    def _summary(self) -> xr.Dataset:
        """Return the tables that a job stores beside the rows."""
        tables: dict[str, Any] = {
            "mode": (("cluster", "feature"), self.cluster_centers_),
            "mode_depth": ("cluster", self.mode_depths_),
        }
        if hasattr(self, "mode_errors_"):
            tables["mode_error"] = ("cluster", "feature"), self.mode_errors_
            tables["mode_frequency"] = "cluster", self.mode_frequencies_
        if view := self._view():
            labels = np.arange(self.n_clusters_)
            places = view.place(self._state["model"].modes[labels], labels)
            tables["mode_view"] = ("cluster", "view_axis"), places
        if hasattr(self, "tree_"):
            tree = self.tree_
            tables["cluster_significance"] = "cluster", self.cluster_significance_
            tables["levels"] = "level", self.levels_
            tables["peak_place"] = ("peak", "feature"), tree.peak
            for name in ("log_density", "parent", "pass_log_density", "significance", "label"):
                tables[f"peak_{name}"] = "peak", getattr(tree, name)
        return xr.Dataset(tables, {"feature": self._feature_labels()}, self._geometry_attrs())

    def _facts(self) -> dict[str, str]:
        kinds = list(map(self._times.get, self._feature_labels()))
        lines = [
            f"{label}: ({', '.join(map(partial(as_text, digits=4), mode, kinds))})"
            for label, mode in enumerate(self.cluster_centers_[:_LISTED_MODES])
        ]
        modes = "\n".join(lines + ["..."] * (self.n_clusters_ > len(lines)))
        return super()._facts() | {"Clusters": str(self.n_clusters_), "Modes": modes}


def _put_in_order(state: dict[str, Any], sizes: Array) -> Array:
    """Number the clusters in ``state`` by size; return the table of new labels by old."""
    model, shares = state["model"], (sizes / (sizes.max(initial=0) or 1)).round(12)
    is_ground = state.get("limits", np.zeros(len(sizes))) == np.inf
    order = np.lexsort([*model.modes.T[::-1], -shares, is_ground])
    state["model"] = model.relabel(order)
    for name in state.keys() & {"limits", "frequencies", "covariances"}:
        state[name] = state[name][order]
    return renumbering(order)


def _tell_of_directions(scaler: Scaler) -> None:
    if scaler.directions is not None:
        columns, count = scaler.directions.shape
        news = (
            f"The {columns:,} columns were reduced to the {count} direction(s) with most structure."
        )
        # Fewer columns are reduced only for want of rows, which is nothing to act on.
        (warn if columns > MOST_COLUMNS else logging.getLogger("dlsddr").info)(news)


def _warn_of_cut(tree: Tree | None, n_clusters: int | None, count: int) -> None:
    if count < (n_clusters or 0):
        warn(f"The density has only {count:,} peak(s), so not {n_clusters:,} clusters.")
    if n_clusters or not tree:
        return
    shares = join(tree.pairs[::-1], tree.sizes).smaller_sizes[::-1] / tree.sizes.sum()
    sureness = tree.significance / tree.least_significance
    if ((shares > _NOTABLE_SHARE) & (sureness > _NEARLY) & (sureness <= 1)).any():
        warn(
            "A shallow mode was joined to its neighbour: there is too little evidence for it. "
            "Ask for one more with n_clusters."
        )
