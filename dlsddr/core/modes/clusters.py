"""The table of modes, and the labelling of a block of rows with it."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import expit

from dlsddr.core.ascent.field import AscentOptions, DensityField, Field
from dlsddr.core.ascent.mean_shift import Reach
from dlsddr.core.ascent.status import NO_ANSWER, Status
from dlsddr.core.jit import Array, take
from dlsddr.core.lanes import inverse_order
from dlsddr.core.modes.ranks import Ranker
from dlsddr.core.modes.tree import Cut, Tree
from dlsddr.core.modes.view import View
from dlsddr.core.sample.sampling import finite_rows
from dlsddr.core.sample.scaling import Scaler

# A point climbs only until one cluster holds this share of the density where it is. Less saves
# time, and gives more rows near a border the wrong side.
_DECISIVE_SHARE = 0.9
# The steps after which that is checked. They only affect the time.
_LEGS = 2, 4, 12
# In working units, along a column that was constant or followed from the others. A row further off
# is out of reach; less would refuse rows for their rounding.
_FARTHEST_OFF = 100.0
# In a picture, a flat top counts as bent by this share of the field's stiffness. Chosen by eye.
_LEAST_BEND = 1 / 30

Answers = dict[str, Array]


class Outputs(NamedTuple):
    """What is wanted of each row besides its label and its status."""

    floor: float = -np.inf  # the log density at which a row is as likely background as not
    limits: Array | None = None  # (C,) each cluster's rows below this get no label
    with_membership: bool = False
    shortcuts: bool = True  # or else every row climbs all the way
    view: View | None = None  # in which to place each row
    ranking: Ranker | None = None  # by which to give each row an outlier score

    @property
    def needs_heights(self) -> bool:
        return self.limits is not None or self.with_membership or self.ranking is not None


class Located(NamedTuple):
    """Where a route finds each row, before any is taken as background. All have the shape (n,)."""

    labels: Array
    status: Array
    shares: Array  # of the density at the row, that of its cluster; if membership is asked
    heights: Array  # the log density, or what stands for it; if that is needed


class Clustering(Protocol):
    """Everything needed to give any block the same labels."""

    @property
    def scaler(self) -> Scaler: ...

    @property
    def field(self) -> Field: ...

    @property
    def modes(self) -> Array: ...

    def relabel(self, order: Array) -> Self:
        """Make cluster ``order[i]`` cluster ``i``."""

    def mapper(self, options: AscentOptions, outputs: Outputs) -> Callable[[Array], Answers]:
        """Return the function from a block (n, D) to its rows' answers."""


class _Stored(NamedTuple):
    scaler: Scaler
    field: DensityField
    reach: Reach
    part_peaks: Array  # (parts,) the peak of the tree that each part's site climbs to, or -1
    peak_labels: Array  # (T,)
    modes: Array  # (C, R) in the working coordinates
    depths: Array  # (C,)


class Clusters(_Stored):
    """The clusters of a density."""

    def __getstate__(self) -> None:
        """Leave out what is cached, as each worker can make it."""

    @cached_property
    def _mode_index(self) -> KDTree:
        return self.scaler.space.kd_tree(self.modes)

    @property
    def owner_labels(self) -> Array:
        """The cluster of each of the tree's ``owners``."""
        return self.peak_labels

    @cached_property
    def part_labels(self) -> Array:
        return np.r_[self.peak_labels, -1].astype(np.int32)[self.part_peaks]

    def is_whole(self) -> bool:
        """Tell whether an untrusted table fits its field."""
        has_peaks = len(np.unique(self.peak_labels)) == len(self.modes)
        return has_peaks and len(self.part_peaks) == self.field.n_parts

    def regroup(self, tree: Tree, cut: Cut, options: AscentOptions) -> Self:
        """Take the clusters of another cut."""
        return self._replace(
            peak_labels=cut.labels, modes=tree.peaks[cut.leaders], depths=cut.depths
        )

    def relabel(self, order: Array) -> Self:
        labels = renumbering(order)[self.peak_labels]
        return self._replace(peak_labels=labels, modes=self.modes[order], depths=self.depths[order])

    def mapper(self, options: AscentOptions, outputs: Outputs) -> Callable[[Array], Answers]:
        return partial(answer_usable, self.scaler, partial(self._answer_rows, options, outputs))

    def _answer_rows(self, options: AscentOptions, outputs: Outputs, rows: Array) -> Answers:
        points = self.scaler.enter(rows)
        found = self._answer_seen(options, outputs, rows, points)
        if outputs.view:
            found["view"] = outputs.view.place(points, found["label"])
        return found

    def _answer_seen(
        self, options: AscentOptions, outputs: Outputs, rows: Array, points: Array
    ) -> Answers:
        """The working ``points`` may leave out a column in which one of the ``rows`` is far off."""
        located = self._locate(options, outputs, points)
        if self.scaler.directions is None and points.shape[1] < len(self.scaler.origin):
            is_off = self.scaler.left_out(rows, points) > _FARTHEST_OFF**2
            located.labels[is_off], located.status[is_off] = -1, Status.OUT_OF_REACH
        return score_rows(located, outputs)

    def outlines(self) -> tuple[Array, Array]:
        """Return each cluster's middle (C, R), and two widest axes (C, 2, R) over their spread."""
        found = self.field.at(self.modes, 2)
        bends, axes = np.linalg.eigh(-found.hessian)
        least = np.linalg.eigvalsh(found.stiffness)[:, :1] * _LEAST_BEND
        return self.modes, (axes * np.sqrt(np.maximum(bends, least))[:, None]).mT[:, :2]

    def labels(self, options: AscentOptions, points: Array) -> Array:
        """Return those of finite working ``points``."""
        return self._locate(options, Outputs(), points).labels

    def _locate(self, options: AscentOptions, outputs: Outputs, points: Array) -> Located:
        order = self.field.terms.order(points)
        points = points if isinstance(order, slice) else points.take(order, axis=0)
        labels, status, shares = self._climb(points, options, outputs.shortcuts)
        heights = self.field.log_density(points) if outputs.needs_heights else shares
        if outputs.with_membership and self.field.follows_counts:
            rows = np.flatnonzero((labels >= 0) & (shares < _DECISIVE_SHARE))
            shares[rows] = np.maximum(shares[rows], _shares_in_valley(self.field, points[rows]))
        located = Located(labels, status, shares, heights)
        return located if isinstance(order, slice) else take(located, inverse_order(order))

    def _climb(
        self, points: Array, options: AscentOptions, shortcuts: bool
    ) -> tuple[Array, Array, Array]:
        """Return the labels, the statuses, and the share that each row's cluster has at the row."""
        status = np.full(len(points), Status.CONVERGED, np.int8)
        if not len(points):
            return np.empty(0, np.int32), status, np.empty(0)
        field, groups = self.field, self.part_labels
        parts, own = field.strongest(points, groups, self.reach)
        first, decisive = groups[parts], _DECISIVE_SHARE if shortcuts else np.inf
        rows, left = np.flatnonzero((parts >= 0) & (own < decisive)), options.max_iter
        places, labels = points.take(rows, axis=0), np.where(parts < 0, np.int32(-1), first)
        for leg in (*_LEGS[: len(_LEGS) * shortcuts], left):
            ascent = field.move(places, options._replace(max_iter=min(leg, left)))
            parts, shares = field.strongest(ascent.ends, groups, self.reach)
            labels[rows], left = np.where(parts < 0, -1, groups[parts]), left - min(leg, left)
            goes_on = (shares < decisive) & (ascent.status == Status.OUT_OF_ITERATIONS)
            # Far out, a field may have a faint peak of its own, to which no row of the fit climbs.
            if (is_lost := (parts >= 0) & (shares == 0) & ~(goes_on & (left > 0))).any():
                labels[rows[is_lost]] = self._mode_index.query(ascent.ends[is_lost])[1]
            rows, places = rows[goes_on], ascent.ends[goes_on]
            if not (left and len(rows)):
                break
        status[rows], status[labels < 0] = Status.OUT_OF_ITERATIONS, Status.OUT_OF_REACH
        return labels, status, np.where(labels == first, own, 1 - own)


def score_rows(located: Located, outputs: Outputs) -> Answers:
    """Take the background out of the clusters, and give the scores that are ``outputs``."""
    labels, status, shares, heights = located
    if outputs.limits is not None:
        is_background = (labels >= 0) & (heights < outputs.limits[labels])
        labels[is_background], status[is_background] = -1, Status.BACKGROUND
    found = {"label": labels, "status": status}
    if outputs.with_membership:
        floors = (
            outputs.floor if outputs.limits is None else outputs.limits[labels].clip(outputs.floor)
        )
        with np.errstate(invalid="ignore"):  # a row with no label may have no finite height
            membership = np.where(labels >= 0, shares * expit(heights - floors), 0)
        found["membership"] = membership.astype(np.float32)
    if outputs.ranking:
        found["outlier_score"] = outputs.ranking.outlier_scores(labels, heights, outputs.limits)
    return found


def _shares_in_valley(field: DensityField, points: Array) -> Array:
    """Return the share of the nearer side, as if the valley lay between two equal Gaussians.

    Their log odds are about twice the slope across the valley, over the root of its curvature.
    """
    found = field.at(points, 2)
    bends, axes = np.linalg.eigh(found.hessian)
    slopes = np.abs((found.gradient * axes[:, :, -1]).sum(axis=1))
    return np.minimum(expit(2 * slopes / np.sqrt(bends[:, -1].clip(1e-100))), _DECISIVE_SHARE)


def renumbering(order: Array) -> Array:
    """Return the table of new labels by old label; its last entry keeps -1 as it is."""
    return np.r_[np.argsort(order), -1].astype(np.int32)


def answer_block(scaler: Scaler, answer: Callable[[Array], Answers], block: Array) -> Answers:
    """Give ``answer`` the finite rows of ``block`` (n, D) as working points, and flag the rest."""
    return answer_usable(scaler, lambda rows: answer(scaler.enter(rows)), block)


def answer_usable(scaler: Scaler, answer: Callable[[Array], Answers], block: Array) -> Answers:
    """Do likewise for an ``answer`` that takes rows as they are."""
    if (usable := scaler.can_enter(block)).all():
        return answer(block)
    missing, answers = NO_ANSWER | {"status": Status.MISSING_INPUT, "view": np.nan}, {}
    for name, part in answer(block[usable]).items():
        answers[name] = np.full((len(block), *part.shape[1:]), missing[name], part.dtype)
        answers[name][usable] = part
    answers["status"][finite_rows(block) & ~usable] = Status.NO_DIRECTION
    return answers


def place_block(scaler: Scaler, view: View, block: Array, labels: Array) -> Array:
    """Return the ``view`` (n, 2) that `Clusters.mapper` gives rows, from their ``labels``."""
    usable, places = scaler.can_enter(block), np.full((len(block), 2), np.nan, np.float32)
    places[usable] = view.place(scaler.enter(block[usable]), labels[usable])
    return places
