"""The clusters of a wide table: found on its graph, and carried to any row by the nearest site."""

import numpy as np
from scipy.special import expit

from dlsddr.core.ascent.field import Motion
from dlsddr.core.ascent.status import Status
from dlsddr.core.fields.sites import SiteField
from dlsddr.core.graph.links import group_means
from dlsddr.core.jit import Array
from dlsddr.core.modes.clusters import Answers, Asked, Clusters, Located, score_rows
from dlsddr.core.sample.neighbours import half_squares

# The usual squared distance of a row from its site, in the kernels' variances. The true one, the
# number of axes, would make every site a peak.
SITE_SPREAD = 6.0
# The same for membership, which the true number would make 1 for every row.
_SHARPNESS = 16.0
# In the rows' usual distance from their mean. Beyond this a row is out of reach.
_FARTHEST = 30.0


class GraphClusters(Clusters):
    """Its field is a `SiteField`, whose parts are the sites."""

    field: SiteField  # type: ignore[assignment]

    def _answer_seen(self, motion: Motion, asked: Asked, rows: Array, points: Array) -> Answers:
        excess: Array | float = 0.0
        if self.field.left_out is not None and asked.needs_heights:
            excess = self.field.excess(self.scaler.left_out(rows, points))
        return score_rows(self._locate(motion, asked, points, excess), asked)

    def _locate(
        self, motion: Motion, asked: Asked, points: Array, excess: Array | float = 0.0
    ) -> Located:
        owners, count = self.part_labels, len(points)
        labels, heights, leads = np.empty(count, np.int32), *np.zeros((2, count), np.float32)
        with np.errstate(over="ignore", invalid="ignore"):  # such rows are out of reach
            for some, scores, term in self.field.log_kernels(points):
                nearest = scores.argmax(axis=1)
                best = scores[np.arange(len(scores)), nearest]
                labels[some], heights[some] = owners[nearest], best + term
                if asked.with_membership:
                    np.putmask(scores, labels[some, None] == owners, -np.inf)
                    leads[some] = best - scores.max(axis=1)
            heights = site_fits(-2 * self.field.variance * heights, points, excess)
            is_within = is_in_reach(points)
        status = np.where(is_within, Status.CONVERGED, Status.OUT_OF_REACH).astype(np.int8)
        labels[~is_within] = -1
        return Located(labels, status, expit(leads * (_SHARPNESS / SITE_SPREAD)), heights)

    def outlines(self) -> tuple[Array, Array]:
        means, weights, variance, _ = self.field
        size, owners = means.shape[1], self.part_labels
        within, found = SITE_SPREAD * variance / size, np.empty((len(self.modes), 2, size))
        middles = group_means(means, weights, owners)
        for label, middle in enumerate(middles):
            own = owners == label
            offsets = (means[own] - middle) * np.sqrt(weights[own] / weights[own].sum())[:, None]
            # A cluster of one site has no axes but the table's.
            rows = np.vstack([offsets, 1e-3 * np.sqrt(within) * np.eye(2, size) * [[2], [1]]])
            _, spreads, axes = np.linalg.svd(rows, full_matrices=False)
            found[label] = axes[:2] / np.sqrt(spreads[:2, None] ** 2 + within)
        return middles, found


def is_in_reach(points: Array) -> Array:
    """Mark the working ``points`` (n, R) that are not wild. Their usual squared length is R."""
    return half_squares(points) < _FARTHEST**2 * points.shape[1] / 2


def site_fits(squares: Array, points: Array, excess: Array | float = 0.0) -> Array:
    """Return how well sites at these squared distances explain ``points`` (n, R), as log odds.

    It is the share of a row's squared length that is left, so a long row is not worse for that.
    No site explains a row's ``excess`` (n,) of squared length beyond the working axes.
    """
    lengths = np.maximum(2 * half_squares(points) + excess, points.shape[1])
    return -2 * _SHARPNESS * (squares + excess) / lengths
