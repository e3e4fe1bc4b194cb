"""From a fitted field, of either kind, to its tree and its clusters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from dlsddr.core.ascent.field import Motion, Recipe, SampleField
from dlsddr.core.fields.bootstrap import match_modes, replicate_modes
from dlsddr.core.fields.local_clusters import LocalClusters, local_clusters
from dlsddr.core.jit import Array
from dlsddr.core.local.bins import MAX_FEATURES
from dlsddr.core.local.pieces import Pieces
from dlsddr.core.modes.background import measure_background
from dlsddr.core.modes.clusters import Clustering, find_clusters, with_cores
from dlsddr.core.modes.tree import Level, Tree, cut_tree
from dlsddr.engine.features import find_modes
from dlsddr.engine.passes import count_members
from dlsddr.engine.search import replicates
from dlsddr.estimators._base import Training
from dlsddr.estimators._local import LocalFit, plan_local_fit

# Sampled sizes this many standard errors apart are in the same order as the true ones.
_CERTAIN = 6.0
_SURELY_LARGER = 0.5
# A pilot tiles if this share of the rows climb to ripples. Partitions this close tell as much.
_TILED_SHARE, _SAME_INFORMATION = 0.1, 0.02
# In nats. Two partitions differ by less than this where only their borders do.
_MOST_LOST, _COMPARED_ROWS = 0.25, 4000


class Clustered(NamedTuple):
    model: Clustering
    tree: Tree | None
    unit: float  # the input's weight of one observation in the tree
    steps: int
    sizes: Array | None  # None if it takes a count of all rows to put the clusters in order
    bootstrap: Callable[[Clustering], Sequence[Array]]  # where each replicate has a model's modes
    widths: Array | None = None


@dataclass(frozen=True)
class Finder:
    training: Training
    motion: Motion
    level: Level
    min_cluster_size: float | None
    n_bootstrap: int

    def _min_size(self, total: float, unit: float) -> float:
        """Return the least size of a cluster, in observations, each of the weight ``unit``."""
        size = self.min_cluster_size or 0.0
        size = size * total if size < 1 else size / unit
        return size * (1 - 1e-9)  # a cluster of exactly that size stays, whatever the rounding

    def from_sample(self, field: SampleField, recipe: Recipe) -> Clustered:
        training = self.training
        rows, observed, sample = training.rows, training.observed, training.sample
        settings = self.motion, self._min_size(rows.weights.sum(), training.unit), self.level
        found = find_clusters(training.scaler, field, rows, observed, *settings)

        def bootstrap(model: Clustering) -> Sequence[Array]:
            replicate = partial(replicate_modes, model, recipe, observed, *settings)
            return replicates(replicate, self.n_bootstrap, training.rng)

        labels = np.r_[found.model.peak_labels, -1][found.row_peaks]
        sizes = count_members(labels, rows.weights, len(found.model.modes))
        in_order = sample.is_whole or _are_in_order(sizes * training.unit / sample.unit)
        model = with_cores(found, rows, self.motion, training.rng)
        known = sizes if in_order else None
        return Clustered(model, found.tree, training.unit, found.steps, known, bootstrap)

    def from_pieces(self, fit: LocalFit) -> Clustered:
        def cluster(pieces: Pieces) -> tuple[LocalClusters, Tree, int]:
            min_size = self._min_size(pieces.weights.sum(), fit.stream.unit)
            tree, steps = find_modes(pieces, self.motion.max_iter, min_size)
            cut = cut_tree(tree, self.level)
            return local_clusters(self.training.scaler, pieces, tree, cut, self.motion), tree, steps

        def bootstrap(model: Clustering) -> Sequence[Array]:
            twins = (cluster(fit.run(k + 1))[0] for k in range(self.n_bootstrap))
            return [match_modes(model, twin, self.motion) for twin in twins]

        pieces = fit.run()
        model, tree, steps = cluster(pieces)
        sizes = count_members(model.piece_labels, pieces.weights, len(model.modes))
        # Pieces on a border are given whole to one side, so their sums are rough.
        in_order = (np.diff(np.log(np.sort(sizes) + 1e-9)) > _SURELY_LARGER).all()
        known = sizes if in_order and _are_in_order(sizes) else None
        return Clustered(model, tree, fit.stream.unit, steps, known, bootstrap, pieces.widths)

    def second_look(self, found: Clustered, n_lumps: int, bounded: bool) -> Clustered:
        """Unless each lump of the pilot is a cluster, try the local model, which has any shape.

        Both are held to one test. The pilot stays if it parts all that the other does, and more.
        """
        tree = found.tree
        if not tree or tree.peaks.shape[1] > MAX_FEATURES or found.steps >= self.motion.max_iter:
            return found
        if len(leaders := cut_tree(tree, Level()).leaders) >= n_lumps:
            return found
        if any(r and not r.is_lattice for r in self.training.observed.roundings):
            return found  # categories have no shape
        fit = plan_local_fit(self.training, bounded, False, needed=True)
        if not fit or fit.start is not None:
            return found
        other = self.from_pieces(fit)
        assert other.tree
        # The more that the pilot only tiles, the surer it must be of a pass.
        ripples = 1 - tree.sizes[leaders].sum() / tree.sizes.sum()
        wary = tree._replace(least_significance=tree.least_significance * (1 + 1.5 * ripples**2))
        rows = self.training.observed.take(slice(_COMPARED_ROWS))
        ours, theirs = (
            model.regroup(own, cut_tree(own, Level()), self.motion).label(
                rows.points, self.motion, True
            )[0]
            for model, own in ((found.model, wary), (other.model, other.tree))
        )
        both = _entropy(ours * (theirs.max() + 2) + theirs, rows.weights)
        added, lost = both - _entropy(theirs, rows.weights), both - _entropy(ours, rows.weights)
        needed = _SAME_INFORMATION if ripples > _TILED_SHARE else -_SAME_INFORMATION
        return found if added - lost > needed and lost < _MOST_LOST else other

    def state(self, found: Clustered) -> dict[str, Any]:
        """Return what the estimator keeps."""
        state: dict[str, Any] = {"model": found.model, "n_iter": float(found.steps)}
        if found.tree:
            observed, rng = self.training.observed, self.training.rng
            density = found.model.field.log_density, found.model.parts(observed)
            background = measure_background(
                *density, found.tree, observed, self.training.scaler.space, rng
            )
            state |= {"tree": found.tree, "background": background, "unit": found.unit}
        return state


def _entropy(labels: Array, weights: Array) -> float:
    sizes = np.bincount(np.unique(labels, return_inverse=True)[1], weights)
    return float(entr(sizes / sizes.sum()).sum())


def _are_in_order(counts: Array) -> bool:
    """Tell whether chance leaves the order of these counts of rows alone."""
    counts = np.sort(counts)
    return bool((np.diff(counts) >= _CERTAIN * np.sqrt(counts[1:] + counts[:-1] + 1)).all())
