"""The clusters of a wide table, which any row takes from its nearest microcluster."""

import numpy as np
from scipy.special import expit

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.ascent.status import Status
from dlsddr.core.fields.microclusters import MicroclusterField
from dlsddr.core.graph.links import group_means
from dlsddr.core.jit import Array
from dlsddr.core.modes.clusters import Answers, Clusters, Located, Outputs, score_rows
from dlsddr.core.sample.neighbours import half_squares

#: Set by trial on `benchmarks.wide`. A row's usual squared distance from its microcluster, in the
#: kernels' variances. The true one, the number of axes, would make every microcluster a peak.
MICROCLUSTER_SPREAD = 6.0
# The same for membership, which the true number would make 1 for every row.
_SHARPNESS = 16.0
# In the rows' usual distance from their mean. A row beyond is out of reach; less cuts off tails.
_FARTHEST = 30.0
# A cluster of one microcluster is drawn along the table's own axes, which count this much in any.
_OWN_AXES = 1e-3


class GraphClusters(Clusters):
    """Its field is a `MicroclusterField`, whose parts are the microclusters."""

    field: MicroclusterField  # type: ignore[assignment]

    def is_whole(self) -> bool:
        """Tell also whether each cluster has a microcluster."""
        return super().is_whole() and len(np.unique(self.part_labels)) == len(self.modes)

    def _answer_seen(
        self, options: AscentOptions, outputs: Outputs, rows: Array, points: Array
    ) -> Answers:
        excess: Array | float = 0.0
        if self.field.left_out is not None and outputs.needs_heights:
            excess = self.field.excess(self.scaler.left_out(rows, points))
        return score_rows(self._locate(options, outputs, points, excess), outputs)

    def _locate(
        self, options: AscentOptions, outputs: Outputs, points: Array, excess: Array | float = 0.0
    ) -> Located:
        owners, count = self.part_labels, len(points)
        labels, heights, leads = np.empty(count, np.int32), *np.zeros((2, count), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # such rows are out of reach
            for some, scores, term in self.field.log_kernels(points):
                nearest = scores.argmax(axis=1)
                best = scores[np.arange(len(scores)), nearest]
                labels[some], heights[some] = owners[nearest], best + term
                if outputs.with_membership:
                    np.putmask(scores, labels[some, None] == owners, -np.inf)
                    leads[some] = best - scores.max(axis=1)
            heights = microcluster_fits(-2 * self.field.variance * heights, points, excess)
            is_within = is_in_reach(points)
        status = np.where(is_within, Status.CONVERGED, Status.OUT_OF_REACH).astype(np.int8)
        labels[~is_within] = -1
        return Located(labels, status, expit(leads * (_SHARPNESS / MICROCLUSTER_SPREAD)), heights)

    def outlines(self) -> tuple[Array, Array]:
        means, weights, variance, _ = self.field
        size, owners = means.shape[1], self.part_labels
        within, found = MICROCLUSTER_SPREAD * variance / size, np.empty((len(self.modes), 2, size))
        middles = group_means(means, weights, owners)
        for label, middle in enumerate(middles):
            own = owners == label
            offsets = (means[own] - middle) * np.sqrt(weights[own] / weights[own].sum())[:, None]
            rows = np.vstack([offsets, _OWN_AXES * np.sqrt(within) * np.eye(2, size) * [[2], [1]]])
            _, spreads, axes = np.linalg.svd(rows, full_matrices=False)
            found[label] = axes[:2] / np.sqrt(spreads[:2, None] ** 2 + within)
        return middles, found


def is_in_reach(points: Array) -> Array:
    """Mark the working ``points`` (n, R) that are not extreme. Their usual squared length is R."""
    return half_squares(points) < _FARTHEST**2 * points.shape[1] / 2


def microcluster_fits(squares: Array, points: Array, excess: Array | float = 0.0) -> Array:
    """Return in log odds how well means at these squared distances explain ``points`` (n, R).

    It is the share of a row's squared length that is left, so a long row is not worse for that.
    No microcluster explains a row's ``excess`` (n,) of squared length beyond the working axes.
    """
    lengths = np.maximum(2 * half_squares(points) + excess, points.shape[1])
    return -2 * _SHARPNESS * (squares + excess) / lengths
