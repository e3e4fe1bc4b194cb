"""The clusters of a mixture, as formats 1 and 2 store them: by the end points of climbs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.ascent.mean_shift import Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.fields.mixture import MixtureField
from dlsddr.core.fields.paper_clusters import EndPoints, PaperClusters
from dlsddr.core.jit import Array
from dlsddr.core.modes.clusters import Answers, Outputs, answer_block, renumbering
from dlsddr.core.modes.tree import Cut, Tree
from dlsddr.core.sample.scaling import Scaler
from dlsddr.legacy.ellipsoids import first_ellipsoid, group_shares
from dlsddr.legacy.end_points import ShapedEndPoints
from dlsddr.legacy.labels import answer

_SHARED_ROWS = 2**13


class SmoothClusters(NamedTuple):
    scaler: Scaler
    field: MixtureField
    reach: Reach
    peaks: EndPoints
    peak_labels: Array  # (M,)
    core_limits: Array  # (K,) squared distance from a component within which all points ...
    core_labels: Array  # (K,) ... climb to one peak, of this cluster
    modes: Array  # (C, R) in the working coordinates
    depths: Array  # (C,)

    @property
    def owner_labels(self) -> Array:
        return np.r_[self.peak_labels, self.core_labels]

    def relabel(self, order: Array) -> "SmoothClusters":
        renaming = renumbering(order)
        return self._replace(
            peak_labels=renaming[self.peak_labels],
            core_labels=renaming[self.core_labels],
            modes=self.modes[order],
            depths=self.depths[order],
        )

    def regroup(self, tree: Tree, cut: Cut, options: AscentOptions) -> "SmoothClusters":
        labels = np.r_[cut.labels, -1].astype(np.int32)[tree.owners]
        of_peaks, of_cores = np.split(labels, [len(self.peak_labels)])
        modes = tree.peaks[cut.leaders]
        return SmoothClusters(*self[:4], of_peaks, self.core_limits, of_cores, modes, cut.depths)

    def mapper(self, options: AscentOptions, outputs: Outputs) -> Callable[[Array], Answers]:
        return partial(answer_block, self.scaler, partial(answer, self, options, outputs, None))

    def shares(self, points: Array, labels: Array) -> Array:
        own = np.empty(len(points))
        for start in range(0, len(points), _SHARED_ROWS):
            part = slice(start, start + _SHARED_ROWS)
            each = group_shares(points[part], self.field.base, self.core_labels, len(self.modes))
            own[part] = each[labels[part], np.arange(each.shape[1])]
        # The kernel sum can make a peak to which no component climbs.
        return np.where(np.isin(labels, self.core_labels), own, 1)

    def label(self, points: Array, options: AscentOptions, shortcuts: bool) -> tuple[Array, Array]:
        cores = first_ellipsoid(points, self.field.base, self.core_limits * shortcuts)
        labels = np.r_[self.core_labels, -1].astype(np.int32)[cores]
        rest, status = np.flatnonzero(labels < 0), np.full(len(points), Status.CONVERGED, np.int8)
        climber = PaperClusters(*self[:5], self.modes, self.depths)
        found = climber._replace(peaks=ShapedEndPoints(*self.peaks)).answer(options, points[rest])
        labels[rest], status[rest] = found["label"], found["status"]
        return labels, status
