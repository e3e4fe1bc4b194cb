"""The clusters of ``preset="paper"``. Its field has no heights, so there is no tree."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from dlsddr.core.ascent.field import AscentOptions, Field
from dlsddr.core.ascent.mean_shift import Ascent, Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.fields.paper import PAPER_REACH, PaperField
from dlsddr.core.jit import Array
from dlsddr.core.modes.clusters import Answers, Outputs, answer_block, renumbering
from dlsddr.core.sample.observations import Observations
from dlsddr.core.sample.scaling import Scaler

# End points within this share of the mean width are at the same mode. The paper gives no value;
# more joins real modes, and less parts climbs that stop short of one.
_MERGE_RADIUS = 0.1


class EndPoints(NamedTuple):
    """Every place where a climb has ended."""

    places: Array  # (M, D)
    metrics: Array  # (M, D, D) the identity over the radius; formats 1 and 2 may have any others

    def match(self, ends: Array) -> Array:
        """Return the peak within whose radius each of the ``ends`` (n, D) lies, or -1."""
        gaps, peaks = KDTree(self.places).query(np.nan_to_num(ends, nan=1e300))
        return np.where(gaps * self.metrics[0, 0, 0] < 1, peaks, -1)


def collect_end_points(ends: Array, radius: float) -> EndPoints:
    """Gather end points (n, D) into peaks of the ``radius``, in the order given."""
    places, metric = [], np.eye(ends.shape[1])[None] / radius
    while len(ends):
        places.append(ends[0])
        ends = ends[1:][~(cdist(ends[1:], ends[:1])[:, 0] < radius)]
    return EndPoints(np.array(places), np.repeat(metric, len(places), axis=0))


class PaperClusters(NamedTuple):
    scaler: Scaler
    field: Field
    reach: Reach
    peaks: EndPoints
    peak_labels: Array  # (M,)
    modes: Array  # (C, R) in the working coordinates
    depths: Array  # (C,) unknown

    def relabel(self, order: Array) -> Self:
        labels = renumbering(order)[self.peak_labels]
        return self._replace(peak_labels=labels, modes=self.modes[order])

    def mapper(self, options: AscentOptions, outputs: Outputs) -> Callable[[Array], Answers]:
        return partial(answer_block, self.scaler, partial(self.answer, options))

    def answer(self, options: AscentOptions, points: Array) -> Answers:
        climbs = self.field.move(points, options, self.reach)
        peaks = _reached(climbs, self.peaks)
        # A peak that no sampled row climbs to is not one that the model knows anything about.
        unknown = (peaks < 0) & (climbs.status == Status.CONVERGED)
        return {
            "label": np.r_[self.peak_labels, -1].astype(np.int32)[peaks],
            "status": np.where(unknown, np.int8(Status.OUT_OF_REACH), climbs.status),
        }


class PaperFit(NamedTuple):
    model: PaperClusters
    sizes: Array  # (C,) the weight of the rows given
    steps: int  # the longest climb


def find_paper_clusters(
    scaler: Scaler,
    field: PaperField,
    rows: Observations,
    options: AscentOptions,
    min_size: float,
    n_clusters: int | None,
) -> PaperFit:
    """Climb from the centres and the sampled ``rows``. Keep at most the ``n_clusters`` largest."""
    centers, radius = field.ratios.centers, _MERGE_RADIUS * field.ratios.widths.mean()
    climbs = field.move(np.vstack([centers, rows.points]), options, PAPER_REACH)
    arrived = climbs.status == Status.CONVERGED
    # Should nothing converge, where the first climb got to must do.
    peaks = collect_end_points(climbs.ends[arrived] if arrived.any() else climbs.ends[:1], radius)
    reached = _reached(climbs, peaks)[len(centers) :]
    sizes = np.bincount(reached + 1, rows.weights, len(peaks.places) + 1)[1:]
    leaders, labels = _group(peaks.places, sizes, radius, min_size)
    if n_clusters and n_clusters < len(leaders):
        least = np.sort(np.bincount(labels, sizes))[-n_clusters]
        leaders, labels = _group(peaks.places, sizes, radius, least * (1 - 1e-12))
    table = labels.astype(np.int32), peaks.places[leaders], np.full(len(leaders), np.nan)
    model = PaperClusters(scaler, field, PAPER_REACH, peaks, *table)
    return PaperFit(model, np.bincount(labels, sizes), int(climbs.steps.max()))


def _reached(climbs: Ascent, peaks: EndPoints) -> Array:
    return np.where(climbs.status == Status.OUT_OF_REACH, -1, peaks.match(climbs.ends))


def _group(places: Array, sizes: Array, radius: float, min_size: float) -> tuple[Array, Array]:
    """Join peaks that touch, then give those of small clusters to the nearest large one.

    Return the peak that stands for each cluster, and the cluster of each peak.
    """
    distances = cdist(places, places)
    _, groups = connected_components(distances < 2 * radius, directed=False)
    totals = np.bincount(groups, sizes)
    large = np.flatnonzero(totals[groups] >= min(max(min_size, 1e-300), totals.max()))
    by_size = np.argsort(-sizes, kind="stable")
    leaders = by_size[np.unique(groups[by_size], return_index=True)[1]][groups]
    return np.unique(leaders[large[distances[:, large].argmin(axis=1)]], return_inverse=True)
