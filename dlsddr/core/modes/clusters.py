"""The table of modes, and the labelling of a block of rows with it."""

from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.special import chdtri

from dlsddr.core.ascent.field import Motion, SampleField
from dlsddr.core.ascent.mean_shift import Ascent, Reach
from dlsddr.core.ascent.status import Status
from dlsddr.core.jit import Array
from dlsddr.core.mixture.student import first_ellipsoid
from dlsddr.core.modes.peaks import Basins, Peaks, collect_peaks, match_peaks
from dlsddr.core.sample.observations import Observations
from dlsddr.core.sample.sampling import finite_rows
from dlsddr.core.sample.scaling import Scaler

_PROBES_PER_KERNEL = 64
_WITNESS_ROWS = 30_000
_SAFETY = 0.8


class Clustering(Protocol):
    """Everything needed to give any block the same labels."""

    @property
    def scaler(self) -> Scaler: ...

    @property
    def modes(self) -> Array: ...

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
    core_labels: Array  # (K,) ... climb to this cluster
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


def label_block(
    model: Clustering, motion: Motion, block: Array, shortcuts: bool = True
) -> dict[str, Array]:
    """Return the ``label`` and ``status`` of each row of ``block`` (n, D)."""
    finite = finite_rows(block)
    rows = slice(None) if finite.all() else finite
    labels = np.full(len(block), -1, np.int32)
    status = np.full(len(block), Status.MISSING_INPUT, np.int8)
    labels[rows], status[rows] = model.label(model.scaler.enter(block[rows]), motion, shortcuts)
    return {"label": labels, "status": status}


class Found(NamedTuple):
    model: Clusters
    labels: Array  # of the rows given
    doubtful: float  # see `Grouping`
    steps: int  # the longest climb


def find_clusters(
    scaler: Scaler,
    field: SampleField,
    rows: Observations,
    observed: Observations,
    motion: Motion,
    min_size: float,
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
    grouping = field.group(Basins(peaks, seed_peaks, sizes), observed, min_size)
    leaders, labels = np.unique(grouping.leaders, return_inverse=True)
    labels = np.r_[labels, -1].astype(np.int32)
    n_cores = len(seeds) if field.lumps else 0
    cores = np.zeros(n_cores), labels[seed_peaks[:n_cores]]
    modes = peaks.places[leaders], grouping.depths[leaders]
    model = Clusters(scaler, field, reach, peaks, labels[:-1], *cores, *modes)
    return Found(model, labels[row_peaks], grouping.doubtful, int(climbs.steps.max()))


def with_cores(
    found: Found, rows: Observations, motion: Motion, rng: np.random.Generator
) -> Clusters:
    """Find around each base kernel an ellipsoid whose points need not climb.

    It stops short of the nearest point, sampled or made up, that climbs to another cluster.
    """
    model = found.model
    base, size = model.field.lumps, rows.points.shape[1]
    if base is None:
        return model
    widest = chdtri(size, 1e-3)
    directions = rng.normal(size=(len(base.means), _PROBES_PER_KERNEL, size))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    radii = np.sqrt(widest * np.linspace(0, 1, _PROBES_PER_KERNEL))[:, None]
    offsets = np.linalg.solve(base.whiteners, (directions * radii).transpose(0, 2, 1))
    probes = (base.means[:, None] + offsets.transpose(0, 2, 1)).reshape(-1, size)
    probe_labels = label_block(model, motion, model.scaler.leave(probes), shortcuts=False)["label"]
    some = slice(None, None, -(-len(rows) // _WITNESS_ROWS))
    points, labels = np.vstack([probes, rows.points[some]]), np.r_[probe_labels, found.labels[some]]
    limits = np.zeros(len(base.means))
    for k in np.flatnonzero(model.core_labels >= 0):
        white = (points[labels != model.core_labels[k]] - base.means[k]) @ base.whiteners[k].T
        limits[k] = min(widest, _SAFETY * np.einsum("na,na->n", white, white).min(initial=np.inf))
    return model._replace(core_limits=limits)
