"""The table of modes, and the labelling of a block of rows with it."""

from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.special import chdtri, expit, logsumexp

from dlsddr.core.ascent.field import Field, Motion, SampleField
from dlsddr.core.ascent.mean_shift import Ascent, Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.jit import Array
from dlsddr.core.mixture.student import first_ellipsoid, group_shares
from dlsddr.core.modes.background import Parts
from dlsddr.core.modes.flood import kernel_shares
from dlsddr.core.modes.inland import Inland, inland_heights
from dlsddr.core.modes.peaks import Basins, Grouping, Peaks, collect_peaks, match_peaks
from dlsddr.core.modes.tree import Cut, Level, Tree, cut_tree
from dlsddr.core.ratios.log_density import bare, derivatives
from dlsddr.core.sample.observations import Observations
from dlsddr.core.sample.sampling import finite_rows
from dlsddr.core.sample.scaling import Scaler

_PROBES_PER_KERNEL = 64
_WITNESS_ROWS, _SHARED_ROWS, _PROBING_ROWS = 30_000, 2**13, 4096
_SAFETY = 0.8


class Clustering(Protocol):
    """Everything needed to give any block the same labels."""

    @property
    def scaler(self) -> Scaler: ...

    @property
    def field(self) -> Field: ...

    @property
    def modes(self) -> Array: ...

    @property
    def part_labels(self) -> Array:
        """The cluster of each of the parts whose ``owners`` the tree has."""

    def parts(self, observed: Observations) -> Parts:
        """Return those parts' weights and heights."""

    def regroup(self, tree: Tree, cut: Cut, motion: Motion) -> Self:
        """Take the clusters of another cut."""

    def shares(self, points: Array, labels: Array) -> Array:
        """Return the share of the density at each working point that its cluster gives."""

    def inland(self, floor: float, limits: Array | None) -> Inland | None:
        """Return where a row's membership needs no look at the field, if that saves anything."""

    def relabel(self, order: Array) -> Self:
        """Make cluster ``order[i]`` cluster ``i``."""

    def label(self, points: Array, motion: Motion, shortcuts: bool) -> tuple[Array, Array]:
        """Return the labels and statuses of finite working ``points``."""


class Clusters(NamedTuple):
    """The clusters of a field that was fitted to a sample."""

    scaler: Scaler
    field: SampleField
    reach: Reach
    peaks: Peaks
    peak_labels: Array  # (M,)
    core_limits: Array  # (K,) squared distance from a base kernel within which all points ...
    core_labels: Array  # (K,) ... climb to one peak, of this cluster
    modes: Array  # (C, R) in the working coordinates
    depths: Array  # (C,)

    def relabel(self, order: Array) -> "Clusters":
        renaming = renumbering(order)
        return self._replace(
            peak_labels=renaming[self.peak_labels],
            core_labels=renaming[self.core_labels],
            modes=self.modes[order],
            depths=self.depths[order],
        )

    @property
    def part_labels(self) -> Array:
        return np.r_[self.peak_labels, self.core_labels]

    def parts(self, observed: Observations) -> Parts:
        lumps = self.field.lumps
        assert lumps
        # A Gaussian's rows meet 2 ** (-D / 2) of its top, on the mean.
        heights, fall = self.field.log_density(lumps.means), lumps.means.shape[1] * np.log(2) / 2
        of_peaks, total = np.zeros(len(self.peak_labels)), observed.weights.sum()
        # The lumps alone add up to one.
        rows = observed.take(slice(_PROBING_ROWS))
        ratios = derivatives(bare(lumps, observed.curvature), rows.points, "height")[
            0
        ] - self.field.log_density(rows.points)
        log_total = np.log(rows.weights.sum()) - logsumexp(ratios, b=rows.weights)
        weights = np.r_[of_peaks, total * kernel_shares(lumps)]
        return Parts(weights, np.r_[of_peaks, heights], fall, float(log_total))

    def regroup(self, tree: Tree, cut: Cut, motion: Motion) -> "Clusters":
        labels = np.r_[cut.labels, -1].astype(np.int32)[tree.owners]
        of_peaks, of_cores = np.split(labels, [len(self.peak_labels)])
        return Clusters(
            *self[:4], of_peaks, self.core_limits, of_cores, tree.peaks[cut.leaders], cut.depths
        )

    def shares(self, points: Array, labels: Array) -> Array:
        assert self.field.lumps
        own = np.empty(len(points))
        for start in range(0, len(points), _SHARED_ROWS):
            part = slice(start, start + _SHARED_ROWS)
            each = group_shares(points[part], self.field.lumps, self.core_labels, len(self.modes))
            own[part] = each[labels[part], np.arange(each.shape[1])]
        # The kernel sum can make a peak to which no lump climbs.
        return np.where(np.isin(labels, self.core_labels), own, 1)

    def inland(self, floor: float, limits: Array | None) -> None:
        return None

    def label(self, points: Array, motion: Motion, shortcuts: bool) -> tuple[Array, Array]:
        labels = np.full(len(points), -1, np.int32)
        status = np.full(len(points), Status.CONVERGED, np.int8)
        if shortcuts and self.field.lumps:
            cores = first_ellipsoid(points, self.field.lumps, self.core_limits)
            labels = np.r_[self.core_labels, -1].astype(np.int32)[cores]
        rest = np.flatnonzero(labels < 0)
        climbs = self.field.move(points[rest], motion, self.reach)
        peaks = _reached(climbs, self.peaks)
        labels[rest] = np.r_[self.peak_labels, -1][peaks]
        # A peak that no sampled row climbs to is not one that the model knows anything about.
        unknown = (peaks < 0) & (climbs.status == Status.CONVERGED)
        status[rest] = np.where(unknown, Status.OUT_OF_REACH, climbs.status)
        return labels, status


def renumbering(order: Array) -> Array:
    """Return the table of new labels by old label; its last entry keeps -1 as it is."""
    return np.r_[np.argsort(order), -1].astype(np.int32)


def _reached(climbs: Ascent, peaks: Peaks) -> Array:
    return np.where(climbs.status == Status.OUT_OF_REACH, -1, match_peaks(climbs.ends, peaks))


class Shore(NamedTuple):
    """Where the background begins, in log density."""

    floor: float  # a row here is as likely background as not
    limits: Array | None  # (C,) each cluster's rows below this get no label, if any is to get none
    inland: Inland | None = None


def label_block(
    model: Clustering,
    motion: Motion,
    block: Array,
    shortcuts: bool = True,
    shore: Shore | None = None,
    with_membership: bool = False,
) -> dict[str, Array]:
    """Return the ``label`` and ``status`` of each row of ``block`` (n, D), and if asked more."""
    finite = finite_rows(block)
    rows = slice(None) if finite.all() else finite
    points = model.scaler.enter(block[rows])
    found = dict(zip(("label", "status"), model.label(points, motion, shortcuts), strict=True))
    if shore and (with_membership or shore.limits is not None):
        labels = found["label"]
        some = np.flatnonzero(labels >= 0)
        heights, is_inland = inland_heights(shore.inland, points[some])
        rest = some[~is_inland]
        heights[~is_inland] = model.field.log_density(points[rest])
        if shore.limits is not None:
            sunk = some[heights < shore.limits[labels[some]]]
            labels[sunk], found["status"][sunk] = -1, Status.BACKGROUND
        if with_membership:
            shares = (labels >= 0).astype(np.float32)
            shares[rest] *= model.shares(points[rest], labels[rest].clip(0)).clip(0, 1)
            shares[some] *= expit(heights - shore.floor)
            found["membership"] = shares
    missing = {"label": -1, "status": Status.MISSING_INPUT, "membership": 0}
    answers = {name: np.full(len(block), missing[name], part.dtype) for name, part in found.items()}
    for name, part in found.items():
        answers[name][rows] = part
    return answers


class Found(NamedTuple):
    model: Clusters
    tree: Tree | None
    row_peaks: Array  # the peak that each of the rows given reaches, or -1
    steps: int  # the longest climb


def find_clusters(
    scaler: Scaler,
    field: SampleField,
    rows: Observations,
    observed: Observations,
    motion: Motion,
    min_size: float,
    level: Level,
) -> Found:
    """Climb from the sampled ``rows`` and the centres, and keep the modes that are real.

    ``observed`` is what ``field`` was fitted to. Weights and ``min_size`` are on its scale.
    """
    reach, seeds = field.measure_reach(observed), field.seeds
    climbs = field.move(np.vstack([seeds, rows.points]), motion, reach)
    arrived = climbs.status == Status.CONVERGED
    # Should nothing converge, where the first climb got to must do.
    ends = climbs.ends[arrived] if arrived.any() else climbs.ends[:1]
    peaks = collect_peaks(ends, field.peak_metric)
    seed_peaks, row_peaks = np.split(_reached(climbs, peaks), [len(seeds)])
    sizes = np.bincount(row_peaks + 1, rows.weights, len(peaks.places) + 1)[1:]
    grouped = field.group(Basins(peaks, seed_peaks, sizes), observed, min_size)
    nothing, steps = np.zeros(0, np.int32), int(climbs.steps.max())
    model = Clusters(scaler, field, reach, peaks, np.zeros(len(sizes)), np.zeros(0), *[nothing] * 3)
    if isinstance(grouped, Grouping) and (level.n_clusters or np.inf) < len(grouped.leaders):
        least = np.sort(np.bincount(grouped.labels, sizes))[-(level.n_clusters or 1)]
        grouped = field.group(Basins(peaks, seed_peaks, sizes), observed, least * (1 - 1e-12))
    if isinstance(grouped, Grouping):
        model = model._replace(
            peak_labels=grouped.labels.astype(np.int32),
            modes=peaks.places[grouped.leaders],
            depths=np.full(len(grouped.leaders), np.nan),
        )
        return Found(model, None, row_peaks, steps)
    tree = grouped._replace(owners=np.r_[grouped.owners, np.r_[grouped.owners, -1][seed_peaks]])
    model = model._replace(core_limits=np.zeros(len(seeds)))
    return Found(model.regroup(tree, cut_tree(tree, level), motion), tree, row_peaks, steps)


def with_cores(
    found: Found, rows: Observations, motion: Motion, rng: np.random.Generator
) -> Clusters:
    """Find around each base kernel an ellipsoid whose points need not climb.

    It stops short of the nearest point, sampled or made up, that climbs to another peak, so that
    it serves every cut of the tree.
    """
    model = found.model
    base, size = model.field.lumps, rows.points.shape[1]
    if base is None or found.tree is None:
        return model
    of_peaks, of_cores = np.split(found.tree.owners, [len(model.peak_labels)])
    widest = chdtri(size, 1e-3)
    directions = rng.normal(size=(len(base.means), _PROBES_PER_KERNEL, size))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    radii = np.sqrt(widest * np.linspace(0, 1, _PROBES_PER_KERNEL))[:, None]
    offsets = np.linalg.solve(base.whiteners, (directions * radii).transpose(0, 2, 1))
    probes = (base.means[:, None] + offsets.transpose(0, 2, 1)).reshape(-1, size)
    finest = model._replace(peak_labels=of_peaks)
    probe_labels = finest.label(probes, motion, shortcuts=False)[0]
    some = slice(None, None, -(-len(rows) // _WITNESS_ROWS))
    points = np.vstack([probes, rows.points[some]])
    labels = np.r_[probe_labels, np.r_[of_peaks, -1][found.row_peaks[some]]]
    limits = np.zeros(len(base.means))
    for k in np.flatnonzero(of_cores >= 0):
        white = (points[labels != of_cores[k]] - base.means[k]) @ base.whiteners[k].T
        limits[k] = min(widest, _SAFETY * np.einsum("na,na->n", white, white).min(initial=np.inf))
    return model._replace(core_limits=limits)
