"""From the rows to the tree and the clusters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dlsddr.core.ascent.field import AscentOptions, Fit
from dlsddr.core.fields.bootstrap import match_modes
from dlsddr.core.fields.paper import PaperField, PaperRecipe
from dlsddr.core.fields.paper_clusters import PaperFit, find_paper_clusters
from dlsddr.core.jit import Array
from dlsddr.core.modes.background import measure_background
from dlsddr.core.modes.clusters import Clustering, Clusters
from dlsddr.core.modes.tree import CutRule, Tree, cut_tree
from dlsddr.core.sample.observations import Observations
from dlsddr.engine.features import find_modes
from dlsddr.estimators._training import Refittable, Training

# When the tree's rough sizes spare a count of all rows. Stricter values only cost that count.
# Sizes so many standard errors, and so much in their logs, apart are in the order of the true ones.
_CERTAIN, _LOG_APART = 6.0, 0.5
# That needs this share of the weight not to be a pile's excess.
_COUNTED_SHARE = 0.99
# The rows that climb in a replicate of the paper's preset. More only find its smallest modes.
_REPLICATE_ROWS = 5000


class Clustered(NamedTuple):
    state: dict[str, Any]  # what the estimator keeps
    sizes: Array | None  # None if it takes a count of all rows to put the clusters in order
    # Where a replicate has each of a model's modes.
    replicate: Callable[[Clustering, Training], Array]


@dataclass(frozen=True)
class Finder:
    options: AscentOptions
    n_clusters: int | None
    min_cluster_size: float | None

    def min_size(self, training: Training) -> float:
        """Return the least size of a cluster, in observations."""
        size = self.min_cluster_size or 0.0
        size = (size * training.total if size < 1 else size) / training.unit
        return size * (1 - 1e-6)  # a cluster of exactly that size stays, whatever the rounding

    def in_density(self, training: Training, fitting: Refittable) -> Clustered:
        fit, observed = fitting.fit, training.observed
        model, tree, steps = self._cluster(training, fit)
        background = measure_background(fit, tree, model.part_peaks, observed, training.rng)
        state = {"model": model, "n_iter": float(steps), "tree": tree, "background": background}
        sizes = np.bincount(model.peak_labels, tree.sizes)
        # The sums are rough: a site on a border goes whole to one side, and piles are capped.
        in_order = (np.diff(np.log(np.sort(sizes) + 1e-9)) > _LOG_APART).all() and are_in_order(
            sizes
        )
        in_order &= observed.counted_share(training.distinct.weights) > _COUNTED_SHARE
        if not in_order and training.sample.is_whole:  # it spares a reading of the input
            rows, in_order = training.distinct, True
            labels = model.labels(self.options, rows.points)
            sizes = np.bincount(labels + 1, rows.weights, len(sizes) + 1)[1:]
        replicate = partial(self._replicate_density, fitting.refit)
        return Clustered(state | {"unit": training.unit}, sizes if in_order else None, replicate)

    def _cluster(self, training: Training, fit: Fit) -> tuple[Clusters, Tree, int]:
        limits = training.bounds, self.options.max_iter, self.min_size(training)
        tree, peaks, steps = find_modes(fit, training.observed, *limits, training.footprint)
        cut = cut_tree(tree, CutRule(self.n_clusters))
        table = peaks, cut.labels, tree.peaks[cut.leaders], cut.depths
        return Clusters(training.scaler, fit.field, fit.reach, *table), tree, steps

    def _replicate_density(
        self, refit: Callable[[Training], Fit], model: Clustering, training: Training
    ) -> Array:
        return match_modes(model, self._cluster(training, refit(training))[0], self.options)

    def by_paper(self, training: Training, field: PaperField, recipe: PaperRecipe) -> Clustered:
        model, sizes, steps = self._climb(training, field, training.distinct)
        sample = training.sample
        in_order = sample.is_whole or are_in_order(sizes * training.unit / sample.unit)
        state, replicate = (
            {"model": model, "n_iter": float(steps)},
            partial(self._replicate_paper, recipe),
        )
        return Clustered(state, sizes if in_order else None, replicate)

    def _climb(self, training: Training, field: PaperField, rows: Observations) -> PaperFit:
        settings = self.options, self.min_size(training), self.n_clusters
        return find_paper_clusters(training.scaler, field, rows, *settings)

    def _replicate_paper(self, recipe: PaperRecipe, model: Clustering, training: Training) -> Array:
        observed = training.observed
        rows = observed.take(slice(_REPLICATE_ROWS))
        scale = observed.weights.sum() / rows.weights.sum()
        rows = Observations(rows.points, rows.weights * scale, rows.min_variance)
        twin = self._climb(training, recipe.refit(observed), rows).model
        return match_modes(model, twin, self.options)


def are_in_order(counts: Array) -> bool:
    """Tell whether chance leaves the order of these counts of rows alone."""
    counts = np.sort(counts)
    return bool((np.diff(counts) >= _CERTAIN * np.sqrt(counts[1:] + counts[:-1] + 1)).all())
