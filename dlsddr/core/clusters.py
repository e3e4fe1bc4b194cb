"""The table of modes, and the labelling of a block of rows with it."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from scipy.special import chdtri

from dlsddr.core.ascent import Reach
from dlsddr.core.depth import Grouping, join_peaks, tiled_directions
from dlsddr.core.evidence import Evidence
from dlsddr.core.field import Field, Motion, measure_reach, move
from dlsddr.core.frame import Frame
from dlsddr.core.jit import Array
from dlsddr.core.mixture import first_ellipsoid
from dlsddr.core.peaks import Peaks, collect_peaks, local_metric, match_peaks
from dlsddr.core.potential import Potential, derivatives
from dlsddr.core.ratios import Ratios
from dlsddr.core.saddles import find_saddles
from dlsddr.core.sampling import finite_rows
from dlsddr.core.status import Status

# In the paper's model, end points within this share of the mean width are at the same mode.
_MERGE_RADIUS = 0.1
_PROBES_PER_KERNEL = 64
_WITNESS_ROWS = 30_000
_SAFETY = 0.8


class Clusters(NamedTuple):
    """Everything needed to give any block the same labels."""

    frame: Frame
    field: Field
    reach: Reach
    peaks: Peaks
    peak_labels: Array  # (M,)
    core_limits: Array  # (K,) squared distance from a base kernel within which all points ...
    core_labels: Array  # (K,) ... climb to this cluster
    modes: Array  # (C, R) in the working frame
    depths: Array  # (C,)

    def relabel(self, order: Array) -> "Clusters":
        """Make cluster ``order[i]`` cluster ``i``."""
        renaming = renumbering(order)
        return self._replace(
            peak_labels=renaming[self.peak_labels],
            core_labels=renaming[self.core_labels],
            modes=self.modes[order],
            depths=self.depths[order],
        )


def renumbering(order: Array) -> Array:
    """Return the table of new labels by old label; its last entry keeps -1 as it is."""
    return np.r_[np.argsort(order), -1].astype(np.int32)


def label_block(
    model: Clusters, motion: Motion, block: Array, shortcuts: bool = True
) -> dict[str, Array]:
    """Return the ``label`` and ``status`` of each row of ``block`` (n, D)."""
    points = model.frame.enter(block)
    labels = np.full(len(block), -1, np.int32)
    finite = finite_rows(block)
    status = np.where(finite, np.int8(Status.CONVERGED), np.int8(Status.MISSING_INPUT))
    if shortcuts and isinstance(model.field, Potential):
        cores = first_ellipsoid(points, model.field.base, model.core_limits)
        labels = np.r_[model.core_labels, -1].astype(np.int32)[np.where(finite, cores, -1)]
    rest = np.flatnonzero(finite & (labels < 0))
    climbs = move(model.field, points[rest], motion, model.reach)
    peaks = np.where(
        climbs.status == Status.OUT_OF_REACH, -1, match_peaks(climbs.ends, model.peaks)
    )
    labels[rest] = np.r_[model.peak_labels, -1][peaks]
    # A peak that no sampled row climbs to is not one that the model knows anything about.
    unknown = (peaks < 0) & (climbs.status == Status.CONVERGED)
    status[rest] = np.where(unknown, Status.OUT_OF_REACH, climbs.status)
    return {"label": labels, "status": status}


class Found(NamedTuple):
    model: Clusters
    labels: Array  # of the rows given
    doubtful: float  # see `Grouping`
    steps: int  # the longest climb


def find_clusters(
    frame: Frame, field: Field, rows: Evidence, evidence: Evidence, motion: Motion, min_size: float
) -> Found:
    """Climb from the sampled ``rows`` and the centres, and keep the modes that are real.

    ``evidence`` is what ``field`` was fitted to. Weights and ``min_size`` are on its scale.
    """
    reach = measure_reach(field, evidence)
    seeds = field.base.means if isinstance(field, Potential) else field.centers
    climbs = move(field, np.vstack([seeds, rows.points]), motion, reach)
    arrived = climbs.status == Status.CONVERGED
    # Should nothing converge, where the first climb got to must do.
    ends = climbs.ends[arrived] if arrived.any() else climbs.ends[:1]
    if isinstance(field, Potential):
        peaks = collect_peaks(ends, partial(local_metric, field))
    else:
        peaks = collect_peaks(ends, lambda place: np.eye(len(place)) / _merge_radius(field))
    reached = np.where(climbs.status == Status.OUT_OF_REACH, -1, match_peaks(climbs.ends, peaks))
    seed_peaks, row_peaks = reached[: len(seeds)], reached[len(seeds) :]
    sizes = np.bincount(row_peaks + 1, rows.weights, len(peaks.places) + 1)[1:]
    if isinstance(field, Potential):
        (heights,) = derivatives(field, peaks.places, "height")
        saddles, directions = find_saddles(field, peaks, seed_peaks), tiled_directions(field.base)
        grouping = join_peaks(
            peaks, heights, sizes, saddles, evidence, directions=directions, min_size=min_size
        )
    else:
        grouping = _join_nearby(peaks.places, sizes, _merge_radius(field), min_size)
    leaders, labels = np.unique(grouping.leaders, return_inverse=True)
    labels = np.r_[labels, -1].astype(np.int32)
    n_cores = len(seeds) if isinstance(field, Potential) else 0
    cores = np.zeros(n_cores), labels[seed_peaks[:n_cores]]
    modes = peaks.places[leaders], grouping.depths[leaders]
    model = Clusters(frame, field, reach, peaks, labels[:-1], *cores, *modes)
    return Found(model, labels[row_peaks], grouping.doubtful, int(climbs.steps.max()))


def _merge_radius(field: Ratios) -> float:
    return _MERGE_RADIUS * float(field.widths.mean())


def _join_nearby(places: Array, sizes: Array, radius: float, min_size: float) -> Grouping:
    """Join peaks that touch, then give those of small clusters to the nearest large one."""
    distances = cdist(places, places)
    _, groups = connected_components(distances < 2 * radius, directed=False)
    totals = np.bincount(groups, sizes)
    large = np.flatnonzero(totals[groups] >= min(max(min_size, 1e-300), totals.max()))
    by_size = np.argsort(-sizes, kind="stable")
    leaders = by_size[np.unique(groups[by_size], return_index=True)[1]][groups]
    nearest_large = large[distances[:, large].argmin(axis=1)]
    return Grouping(leaders[nearest_large], np.full(len(places), np.nan), 0.0)


def with_cores(found: Found, rows: Evidence, motion: Motion, rng: np.random.Generator) -> Clusters:
    """Find around each base kernel an ellipsoid whose points need not climb.

    It stops short of the nearest point, sampled or made up, that climbs to another cluster.
    """
    model = found.model
    if not isinstance(model.field, Potential):
        return model
    base, size = model.field.base, rows.points.shape[1]
    widest = chdtri(size, 1e-3)
    directions = rng.normal(size=(len(base.means), _PROBES_PER_KERNEL, size))
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    radii = np.sqrt(widest * np.linspace(0, 1, _PROBES_PER_KERNEL))[:, None]
    offsets = np.linalg.solve(base.whiteners, (directions * radii).transpose(0, 2, 1))
    probes = (base.means[:, None] + offsets.transpose(0, 2, 1)).reshape(-1, size)
    probe_labels = label_block(model, motion, model.frame.leave(probes), shortcuts=False)["label"]
    some = slice(None, None, -(-len(rows) // _WITNESS_ROWS))
    points, labels = np.vstack([probes, rows.points[some]]), np.r_[probe_labels, found.labels[some]]
    limits = np.zeros(len(base.means))
    for k in np.flatnonzero(model.core_labels >= 0):
        white = (points[labels != model.core_labels[k]] - base.means[k]) @ base.whiteners[k].T
        limits[k] = min(widest, _SAFETY * np.einsum("na,na->n", white, white).min(initial=np.inf))
    return model._replace(core_limits=limits)
