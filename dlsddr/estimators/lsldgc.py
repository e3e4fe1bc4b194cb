"""Least-squares log-density gradient clustering."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.stats import entropy
from sklearn.base import ClusterMixin, clone
from sklearn.utils.validation import check_is_fitted

from dlsddr.core.ascent.field import Motion, Recipe, SampleField
from dlsddr.core.fields.bootstrap import match_modes, replicate_modes, summarize_modes
from dlsddr.core.fields.local_clusters import LocalClusters, local_clusters
from dlsddr.core.jit import Array
from dlsddr.core.local.bins import MAX_FEATURES
from dlsddr.core.local.pieces import Pieces
from dlsddr.core.modes.background import Background, cut_ashore, measure_background
from dlsddr.core.modes.clusters import (
    Clustering,
    Shore,
    find_clusters,
    label_block,
    renumbering,
    with_cores,
)
from dlsddr.core.modes.tree import Level, Tree, cut_tree, is_whole, join
from dlsddr.core.ratios.kernel_sums import derivative_indices
from dlsddr.engine.features import find_modes
from dlsddr.engine.passes import RowMapper, count_members, count_rows
from dlsddr.engine.run import compute, stage
from dlsddr.engine.search import replicates
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError, warn
from dlsddr.estimators import _auto, _paper
from dlsddr.estimators._base import Training
from dlsddr.estimators._local import LocalFit, plan_local_fit
from dlsddr.estimators._mover import Mover, warn_of_flagged
from dlsddr.estimators._records import damaged
from dlsddr.estimators._settings import check_settings
from dlsddr.estimators._table import Table
from dlsddr.estimators.tree import ClusterTree, publish_tree

# A joined peak with this share of the rows, and of the significance needed, is worth telling of.
_NOTABLE_SHARE, _NEARLY = 0.1, 0.9
# Sampled sizes this many standard errors apart are in the same order as the true ones.
_CERTAIN = 6.0
_SURELY_LARGER = 0.5
_TILED_SHARE, _SAME_INFORMATION = 0.1, 0.02


class _Clustered(NamedTuple):
    model: Clustering
    sizes: Array | None  # None if it takes a count of all rows to put the clusters in order
    learnt: dict[str, Any]  # the rest of the state
    bootstrap: Callable[[Clustering], Sequence[Array]]  # where each replicate has a model's modes
    widths: Array | None = None


@dataclass(kw_only=True, repr=False, eq=False)
class LSLDGC(ClusterMixin, Mover):
    """Cluster points by the mode of the density that they climb to.

    Parameters
    ----------
    n_clusters : int, optional
        Keep this many of the most distinct clusters; fewer, with a warning, if the density has
        fewer peaks. By default, all that chance does not explain.
    cluster_all : bool, default=True
        If False, rows that are more likely an even background than a cluster get the label -1.
    min_cluster_size : float, optional
        The least number of rows (or weight) in a cluster; below 1, the least share of them.
        A smaller cluster is joined to its neighbour.
    update : {"simultaneous", "coordinate"}, default="simultaneous"
        Whether a step moves along all columns at once, or along one after the other.
    preset : {"auto", "paper"}, default="auto"
        "auto" lets the data choose the model and keeps only modes that are significant;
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
    tree_ : ClusterTree
        All peaks, and how they join. The paper's preset has none.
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

    n_clusters: int | None = None
    cluster_all: bool = True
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
        if self.preset == "paper" and (self.n_clusters is not None or not self.cluster_all):
            raise InputError(
                'n_clusters and cluster_all need a density, which preset="paper" does not have.'
            )
        with stage("fit"):
            training = self._start_fit(X, sample_weight, drop_redundant=True)
            found = self._second_look(training, self._fit_either(training, beyond_sample=True))
        fitted_rows, sizes = (training.table, training.source), found.sizes
        state = found.learnt | {"model": found.model}
        if tree := state.get("tree"):
            parts, log_total = found.model.parts(training.observed)
            state["background"] = measure_background(
                found.model.field.log_density,
                log_total,
                parts,
                tree,
                training.observed,
                training.rng,
            )
            _warn_of_cut(tree, self.n_clusters)
        if not self.cluster_all:
            self._cut(state, Level(self.n_clusters))
            sizes = None
        answers = self._put_in_order(state, sizes, fitted_rows)
        if self.n_bootstrap:
            places = found.model.scaler.leave(np.array(found.bootstrap(state["model"])))
            state["frequencies"], state["covariances"] = summarize_modes(places)
        self._finish_fit(training, found.widths, **state)
        self._label(fitted_rows, answers)

    def _second_look(self, training: Training, found: _Clustered) -> _Clustered:
        """Where the pilot only tiles the clusters' shapes, try the local model, which follows them.

        Both are tested alike, so the one that shows more clusters has seen more.
        """
        lumps = found.model.field.lumps if found.model.field.needs_rows else None
        if lumps is None or self.n_centers or len(training.scaler.kept) > MAX_FEATURES:
            return found
        tree = found.learnt["tree"]
        leaders = cut_tree(tree, Level()).leaders
        if len(leaders) >= len(lumps.means):
            return found
        fit = plan_local_fit(training, self.sample_size is not None, False, needed=True)
        if not fit or fit.start is not None:
            return found
        other = self._fit_locally(training, fit)
        # The more that the pilot only tiles, the surer it must be of a pass.
        ripples = 1 - tree.sizes[leaders].sum() / tree.sizes.sum()
        wary = tree._replace(least_significance=tree.least_significance * (1 + ripples**2))
        gain = _information(other.learnt["tree"]) - _information(wary)
        return (
            other
            if gain > (-_SAME_INFORMATION if ripples > _TILED_SHARE else _SAME_INFORMATION)
            else found
        )

    def _put_in_order(
        self, state: dict[str, Any], sizes: Array | None, rows: tuple[Table, LazyRows] | None
    ) -> list[Array] | None:
        """Number the clusters by size, in ``state``. Return the answers of rows in memory."""
        model, answers = state["model"], None
        mapper, count = _mapper(state, self._motion()), len(model.modes)
        if rows and not rows[0].is_lazy:
            answers = rows[0].apply(mapper, "climb", "label", "status")
            if sizes is None:
                sizes = count_members(answers[0], *compute(rows[1].weights, stage="count"), count)
        elif rows and sizes is None:
            sizes = count_rows(mapper, "label", count, rows[1])
        assert sizes is not None
        limits = state.get("limits", np.zeros(count))
        shares = (sizes / sizes.max(initial=1e-300)).round(12)
        order = np.lexsort([*model.modes.T[::-1], -shares, limits == np.inf])
        state["model"] = model.relabel(order)
        if "limits" in state:
            state["limits"] = limits[order]
        return answers and [renumbering(order)[answers[0]], answers[1]]

    def _label(self, rows: tuple[Table, LazyRows], answers: list[Array] | None) -> None:
        table, self._rows = rows[0], rows
        labels, status = answers or table.apply(self._row_mapper(), "climb", "label", "status")
        self.labels_ = table.like_input(labels, "label")
        self.status_ = table.like_input(status, "status")
        warn_of_flagged(status)

    def _cut(self, state: dict[str, Any], level: Level) -> Array:
        """Give the model in ``state`` the clusters of a ``level``; return their rough sizes."""
        tree = state["tree"]
        if self.cluster_all:
            cut = cut_tree(tree, level)
        else:
            cut, state["limits"] = cut_ashore(tree, state["background"], level)
        state["model"] = state["model"].regroup(tree, cut, self._motion())
        return np.bincount(
            cut.labels, tree.sizes if self.cluster_all else state["background"].masses
        )

    def cut(self, *, n_clusters: int | None = None, min_depth: float | None = None) -> Self:
        """Return a new fitted estimator at another level of `tree_`, with no refit.

        It has ``labels_`` if this one was fitted in this process, which then labels its rows
        again. It has no bootstrap errors. With neither argument, this is the default cut.

        Parameters
        ----------
        n_clusters : int, optional
            Keep this many of the most distinct clusters.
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
        tree, level = self._tree("cut"), Level(n_clusters, min_depth)
        check_settings(level._asdict())
        if None not in level:
            raise InputError("Give cut either n_clusters or min_depth, not both.")
        twin, rows = clone(self), getattr(self, "_rows", None)
        dropped = "frequencies", "covariances", "limits"
        state = {name: value for name, value in self._state.items() if name not in dropped}
        sizes = twin._cut(state, level)
        twin.n_bootstrap, twin.n_clusters = 0, n_clusters if min_depth is None else len(sizes)
        if min_depth is None:
            _warn_of_cut(tree, n_clusters)
        # Lazy rows are not read, so their order rests on the sizes that the tree has.
        in_memory = rows and not rows[0].is_lazy
        answers = twin._put_in_order(state, *((None, rows) if in_memory else (sizes, None)))
        names = getattr(self, "feature_names_in_", None)
        twin._restore(state, None if names is None else list(names), self.cv_results_)
        if rows:
            twin._label(rows, answers)
        return twin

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
        rows, observed = training.rows, training.observed
        min_size = self._min_size(rows.weights.sum(), training.unit)
        settings = self._motion(), min_size, Level(self.n_clusters)
        found = find_clusters(training.scaler, field, rows, observed, *settings)

        def bootstrap(model: Clustering) -> Sequence[Array]:
            replicate = partial(replicate_modes, model, recipe, observed, *settings)
            return replicates(replicate, self.n_bootstrap, training.rng)

        labels = np.r_[found.model.peak_labels, -1][found.row_peaks]
        sizes = count_members(labels, rows.weights, len(found.model.modes))
        in_order = training.sample.is_whole or _are_in_order(
            sizes * training.unit / training.sample.unit
        )
        model = with_cores(found, rows, self._motion(), training.rng)
        learnt: dict[str, Any] = {"n_iter": float(found.steps)}
        if found.tree:
            learnt |= {"tree": found.tree, "unit": training.unit}
        return _Clustered(model, sizes if in_order else None, learnt, bootstrap)

    def _fit_locally(self, training: Training, fit: LocalFit) -> _Clustered:
        motion, level = self._motion(), Level(self.n_clusters)

        def cluster(pieces: Pieces) -> tuple[LocalClusters, Tree, int]:
            min_size = self._min_size(pieces.weights.sum(), fit.stream.unit)
            tree, steps = find_modes(pieces, self.max_iter, min_size)
            cut = cut_tree(tree, level)
            return local_clusters(training.scaler, pieces, tree, cut, motion), tree, steps

        def bootstrap(model: Clustering) -> Sequence[Array]:
            twins = (cluster(fit.run(k + 1))[0] for k in range(self.n_bootstrap))
            return [match_modes(model, twin, motion) for twin in twins]

        pieces = fit.run()
        model, tree, steps = cluster(pieces)
        sizes = count_members(model.piece_labels, pieces.weights, len(model.modes))
        # Pieces on a border are given whole to one side, so their sums are rough.
        in_order = (np.diff(np.log(np.sort(sizes))) > _SURELY_LARGER).all() and _are_in_order(sizes)
        learnt = {"n_iter": float(steps), "tree": tree, "unit": fit.stream.unit}
        return _Clustered(model, sizes if in_order else None, learnt, bootstrap, pieces.widths)

    def _fit_field(self, training: Training) -> tuple[SampleField, Recipe]:
        settings = training.search, self.n_centers, training.rng
        if self.preset == "auto":
            return _auto.fit_for_modes(training.observed, *settings)
        indices = derivative_indices(len(training.scaler.kept), 1)
        grid = _paper.CLUSTER_GRID
        return _paper.fit_ratios(training.observed, indices, grid, *settings, for_climbing=True)

    def _min_size(self, total: float, unit: float) -> float:
        """Return the least size of a cluster, in observations, each of the weight ``unit``."""
        size = self.min_cluster_size or 0.0
        size = size * total if size < 1 else size / unit
        return size * (1 - 1e-9)  # a cluster of exactly that size stays, whatever the rounding

    def _motion(self) -> Motion:
        return Motion(self.max_iter, 0, self.update == "coordinate")

    def _row_mapper(self, *, whole: bool = False) -> RowMapper:
        return partial(_mapper(self._state, self._motion()), with_membership=whole)

    def _restore(
        self, state: dict[str, Any], names: list[str] | None, cv_results: dict[str, Array]
    ) -> None:
        super()._restore(state, names, cv_results)
        model, limits = state["model"], state.get("limits")
        count = len(model.modes) if limits is None else int(np.count_nonzero(limits < np.inf))
        self.cluster_centers_ = model.scaler.leave(model.modes[:count])
        self.mode_depths_ = model.depths[:count]
        self.n_clusters_, self.n_iter_ = count, int(state["n_iter"])
        if tree := state.get("tree"):
            labels = np.full(len(tree.peaks) + 1, -1, np.int32)
            labels[tree.owners] = np.where(model.part_labels < count, model.part_labels, -1)
            self.tree_: ClusterTree = publish_tree(tree, model.scaler, labels, state["unit"])
        if "frequencies" in state:
            self.mode_frequencies_ = state["frequencies"][:count]
            self.mode_covariances_ = state["covariances"][:count]
            self.mode_errors_ = np.sqrt(np.einsum("caa->ca", self.mode_covariances_))

    def _check_state(self, state: dict[str, Any]) -> None:
        model = state["model"]
        if not model.field.has_order(1) or model.field.needs_rows == hasattr(model, "piece_labels"):
            raise damaged("its gradient is not whole")
        if ("frequencies" in state) != ("covariances" in state):
            raise damaged("its bootstrap is not whole")
        if not {"tree", "background", "unit", "limits"}.isdisjoint(state) and not (
            {"tree", "background", "unit"} <= state.keys()
            and is_whole(state["tree"], len(model.part_labels))
            and self.preset == "auto"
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
        if hasattr(self, "tree_"):
            tree = self.tree_
            tables["peak_place"] = ("peak", "feature"), tree.peak
            for name in ("log_density", "parent", "pass_log_density", "significance", "label"):
                tables[f"peak_{name}"] = "peak", getattr(tree, name)
        return xr.Dataset(tables, {"feature": self._feature_labels()})

    def _facts(self) -> dict[str, str]:
        lines = [
            f"{label}: ({', '.join(f'{value:.4g}' for value in mode)})"
            for label, mode in enumerate(self.cluster_centers_[:10])
        ]
        modes = "\n".join(lines + ["..."] * (self.n_clusters_ > len(lines)))
        return super()._facts() | {"Clusters": str(self.n_clusters_), "Modes": modes}


def _information(tree: Tree) -> float:
    return float(entropy(np.bincount(cut_tree(tree, Level()).labels, tree.sizes)))


def _mapper(state: dict[str, Any], motion: Motion) -> RowMapper:
    background: Background | None = state.get("background")
    shore = background and Shore(background.floor, state.get("limits"))
    return partial(label_block, state["model"], motion, shore=shore)


def _warn_of_cut(tree: Tree, n_clusters: int | None) -> None:
    if n_clusters is not None:
        if n_clusters > (count := len(tree.peaks)):
            warn(f"The density has only {count:,} peak(s), so not {n_clusters:,} clusters.")
        return
    shares = join(tree.pairs[::-1], tree.sizes).smaller_sizes[::-1] / tree.sizes.sum()
    sureness = tree.significance / tree.least_significance
    if ((shares > _NOTABLE_SHARE) & (sureness > _NEARLY) & (sureness <= 1)).any():
        warn(
            "A shallow mode was joined to its neighbour: there is too little evidence for it. "
            "Ask for one more with n_clusters."
        )


def _are_in_order(counts: Array) -> bool:
    """Tell whether chance leaves the order of these counts of rows alone."""
    counts = np.sort(counts)
    return bool((np.diff(counts) >= _CERTAIN * np.sqrt(counts[1:] + counts[:-1] + 1)).all())
