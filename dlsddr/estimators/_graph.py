"""The graph route: a wide table's clusters, from the neighbours of its sampled rows."""

from functools import partial
from typing import Any, cast

import numpy as np
from scipy.sparse import csr_array, diags_array

from dlsddr.core.fields.graph_clusters import GraphClusters, is_in_reach
from dlsddr.core.fields.graph_fit import describe_clusters
from dlsddr.core.graph.agglomeration import gather_microclusters, join_microclusters
from dlsddr.core.graph.links import NEIGHBOURS, link_rows, members
from dlsddr.core.jit import Array
from dlsddr.core.modes.clusters import Clustering
from dlsddr.core.modes.tree import CutRule, cut_tree
from dlsddr.core.sample.observations import Observations
from dlsddr.engine.neighbours import find_neighbours
from dlsddr.errors import warn
from dlsddr.estimators._clusters import Clustered, Finder, are_in_order
from dlsddr.estimators._training import Training


def cluster_on_graph(finder: Finder, training: Training) -> Clustered:
    search = training.search
    unused = {
        "n_folds": search.n_folds != 5,
        "fold_average": search.fold_average != "mean",
        "nonnegative": search.nonnegative,
        "update": finder.options.by_coordinate,
    }
    if names := [name for name, is_given in unused.items() if is_given]:
        warn(
            f"{' and '.join(names)} can have no effect on the neighbour graph of a wide table: "
            "give n_centers for kernels in a few of its directions."
        )
    kept = np.flatnonzero(is_in_reach(training.observed.points))
    rows = training.observed.take(kept)
    links = link_rows(find_neighbours(rows.points, NEIGHBOURS))
    left_out = training.left_out[cast(Array, training.observed.sources)[kept]]
    state = _fit(finder, training, rows, left_out, links)
    replicate = partial(_replicate, finder, links, kept, rows.weights, left_out)
    if training.sample.is_whole:  # it spares a reading of the input
        labels = state["model"].labels(finder.options, rows.points)
        sizes = np.bincount(labels, rows.weights, len(state["model"].modes))
        return Clustered(state, sizes, replicate)
    sizes = np.bincount(state["model"].peak_labels, state["tree"].sizes)
    return Clustered(state, sizes if are_in_order(sizes / 4) else None, replicate)


def _fit(
    finder: Finder, training: Training, rows: Observations, left_out: Array, links: csr_array
) -> dict[str, Any]:
    rng = training.rng
    joined = join_microclusters(links, gather_microclusters(links), rng)
    # Sizes are in sampled rows, however many more there are.
    unit = training.total / training.observed.weights.sum()
    min_size = finder.min_size(training) * training.unit / unit
    found = describe_clusters(rows, left_out, links, joined, min_size, finder.options, rng)
    cut = cut_tree(found.tree, CutRule(finder.n_clusters))
    table = found.microcluster_peaks, cut.labels, found.tree.peaks[cut.leaders], cut.depths
    model = GraphClusters(training.scaler, found.field, found.reach, *table)  # type: ignore[arg-type]
    learnt = {"tree": found.tree, "background": found.background, "n_iter": float(found.steps)}
    return learnt | {"model": model, "unit": unit}


def _replicate(
    finder: Finder,
    links: csr_array,
    kept: Array,
    weights: Array,
    left_out: Array,
    model: Clustering,
    twin: Training,
) -> Array:
    """Return the modes (C, R) of a replicate, or NaN where it has no cluster of the same rows."""
    assert isinstance(model, GraphClusters)
    rows = twin.observed.take(kept)
    factors = diags_array(np.sqrt(rows.weights / weights))
    other = _fit(finder, twin, rows, left_out, csr_array(factors @ links @ factors))["model"]
    ours, theirs = (
        members(each.labels(finder.options, rows.points), len(each.modes))
        for each in (model, other)
    )
    shared = (ours.T @ theirs).toarray()
    jaccard = shared / (shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared + 1e-9)
    return np.where(jaccard.max(axis=1)[:, None] > 0.5, other.modes[jaccard.argmax(axis=1)], np.nan)
