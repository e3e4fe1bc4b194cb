"""The clusters of a wide table: found on its graph, and carried to any row by the nearest site."""

import numpy as np
from scipy.special import expit

from dlsddr.core.ascent.field import Motion
from dlsddr.core.ascent.status import Status
from dlsddr.core.fields.sites import SiteField
from dlsddr.core.graph.links import group_means
from dlsddr.core.jit import Array
from dlsddr.core.modes.clusters import Answers, Asked, Clusters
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
        needs_fits = asked.limits is not None or asked.with_membership or asked.ranking
        if self.field.left_out is None or not needs_fits:
            return self.answer(motion, asked, points)
        return self.answer(
            motion, asked, points, self.field.excess(self.scaler.left_out(rows, points))
        )

    def answer(
        self, motion: Motion, asked: Asked, points: Array, excess: Array | float = 0.0
    ) -> Answers:
        owners, count = self.part_labels, len(points)
        labels, heights, leads = np.empty(count, np.int32), *np.empty((2, count), np.float32)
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
        floors = np.full(count, -np.inf) if asked.limits is None else asked.limits[labels]
        status = np.where(heights < floors, Status.BACKGROUND, Status.CONVERGED).astype(np.int8)
        status[~is_within] = Status.OUT_OF_REACH
        labels[status != Status.CONVERGED] = -1
        found: Answers = {"label": labels, "status": status}
        if asked.with_membership:
            rows, found["membership"] = labels >= 0, np.zeros(count, np.float32)
            rises = heights[rows] - floors[rows].clip(asked.floor)
            shares = expit(leads[rows] * (_SHARPNESS / SITE_SPREAD))
            found["membership"][rows] = shares * expit(rises)
        if asked.ranking:
            found["outlier_score"] = asked.ranking.outlier_scores(labels, heights, asked.limits)
        return found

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
