"""The clusters of a sum of Gaussians, as format 2 stores them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from dlsddr.core.ascent.field import AscentOptions
from dlsddr.core.ascent.status import Status
from dlsddr.core.fields.mixture import GaussianSumField
from dlsddr.core.gaussians.lookup import strongest_gaussians
from dlsddr.core.gaussians.truncated import GaussianSum, unpack
from dlsddr.core.jit import Array, plain, plain_parts
from dlsddr.core.mixture.student import GAUSSIAN_DOF, Mixture, build_mixture
from dlsddr.core.modes.clusters import Answers, Outputs, answer_block, renumbering
from dlsddr.core.modes.tree import Cut, Tree
from dlsddr.core.sample.scaling import Scaler
from dlsddr.legacy.ellipsoids import first_ellipsoid
from dlsddr.legacy.inland import Inland, find_inland
from dlsddr.legacy.labels import answer

# A point climbs only until one cluster's Gaussians give this share of the density where it is.
_DECISIVE_SHARE = 0.9
_LEGS = 2, 4, 12
# Beyond all Gaussians a point is reached from this much further than a Gaussian's rows lie, in the
# columns' own spreads.
_STRAY_MARGIN = 10.0
_CORE_SHARE, _PROBES, _SAFETY = 0.03, 2000, 0.85


class PieceClusters(NamedTuple):
    scaler: Scaler
    field: GaussianSumField
    piece_labels: Array  # (K,) the cluster that each Gaussian's mean climbs to, or -1
    stray_distance: float  # beyond all Gaussians, a point this near one's mean goes with it
    cores: Mixture  # around the largest clusters
    core_limits: Array  # (J,) squared distance within which all points ...
    core_labels: Array  # (J,) ... climb to this cluster
    modes: Array  # (C, R)
    depths: Array  # (C,)

    def relabel(self, order: Array) -> "PieceClusters":
        renaming = renumbering(order)
        return self._replace(
            piece_labels=renaming[self.piece_labels],
            core_labels=renaming[self.core_labels],
            modes=self.modes[order],
            depths=self.depths[order],
        )

    @property
    def owner_labels(self) -> Array:
        return self.piece_labels

    def regroup(self, tree: Tree, cut: Cut, options: AscentOptions) -> "PieceClusters":
        return local_clusters(self.scaler, self.field.gaussians, tree, cut, options)

    def mapper(self, options: AscentOptions, outputs: Outputs) -> Callable[[Array], Answers]:
        needs_heights = outputs.with_membership or outputs.limits is not None
        inland = self.inland(outputs.floor, outputs.limits) if needs_heights else None
        return partial(answer_block, self.scaler, partial(answer, self, options, outputs, inland))

    def shares(self, points: Array, labels: Array) -> Array:
        gaussians, groups = plain_parts(self.field.gaussians), plain(self.piece_labels, np.int32)
        order = np.arange(len(points))[self.field.terms.order(points)]
        best, shares = np.empty(len(points), int), np.empty(len(points))
        best[order], shares[order] = strongest_gaussians(gaussians, groups, plain(points[order]))
        return np.where(groups[best] == labels, shares, 1 - shares)

    def inland(self, floor: float, limits: Array | None) -> Inland:
        def measure(core: int, points: Array) -> tuple[Array, Array]:
            labels = np.full(len(points), self.core_labels[core])
            return self.field.log_density(points), self.shares(points, labels)

        shores = np.full(len(self.modes), -np.inf) if limits is None else limits
        return find_inland(self.cores, self.core_limits, floor, shores[self.core_labels], measure)

    def label(self, points: Array, options: AscentOptions, shortcuts: bool) -> tuple[Array, Array]:
        cores = first_ellipsoid(points, self.cores, self.core_limits * shortcuts)
        labels = np.r_[self.core_labels, -1].astype(np.int32)[cores]
        rest, status = np.flatnonzero(labels < 0), np.full(len(points), Status.CONVERGED, np.int8)
        labels[rest], status[rest] = self._climb(points.take(rest, axis=0), options, shortcuts)
        return labels, status

    def _climb(self, points: Array, options: AscentOptions, shortcuts: bool) -> tuple[Array, Array]:
        gaussians, groups = plain_parts(self.field.gaussians), plain(self.piece_labels, np.int32)
        order = np.arange(len(points))[self.field.terms.order(points)]
        places, best = plain(points.take(order, axis=0)), np.empty(len(points), int)
        status = np.full(len(points), Status.CONVERGED, np.int8)
        best[order], shares = strongest_gaussians(gaussians, groups, places)
        beyond = np.flatnonzero(best < 0)
        best[beyond] = self.field.nearest(points[beyond], float(self.stray_distance))
        climbing, left = (
            (shares > 0) & (shares < (_DECISIVE_SHARE if shortcuts else 2)),
            options.max_iter,
        )
        for steps in (*(_LEGS if shortcuts else ()), left):
            order, steps = order[climbing], min(steps, left)
            ascent = self.field.move(places[climbing], options._replace(max_iter=steps))
            places, left = ascent.ends, left - steps
            best[order], shares = strongest_gaussians(gaussians, groups, places)
            climbing = (shares < _DECISIVE_SHARE) & (ascent.status != Status.CONVERGED)
            if not left:
                break
        status[order[climbing]] = Status.OUT_OF_ITERATIONS
        labels = np.where(best < 0, np.int32(-1), groups[best])
        status[labels < 0] = Status.OUT_OF_REACH
        return labels, status


def local_clusters(
    scaler: Scaler, gaussians: GaussianSum, tree: Tree, cut: Cut, options: AscentOptions
) -> PieceClusters:
    """Give each large cluster an ellipsoid that stops short of anything that goes to another."""
    size, labels = len(gaussians.means), np.r_[cut.labels, -1].astype(np.int32)[tree.owners]
    sizes, rng = np.bincount(labels + 1, gaussians.weights)[1:], np.random.default_rng(0)
    large = np.flatnonzero(sizes > _CORE_SHARE * sizes.sum())
    means, scales = np.empty((len(large), size)), np.empty((len(large), size, size))
    for core, label in enumerate(large):
        own = np.flatnonzero(labels == label)
        own = rng.choice(own, 256, p=gaussians.weights[own] / sizes[label])
        places, precisions = unpack(gaussians, own)
        means[core] = places.mean(axis=0)
        scales[core] = np.linalg.inv(precisions).mean(axis=0) + np.cov(places.T)
    cores = build_mixture(np.ones(len(large)), means, scales, GAUSSIAN_DOF)
    table = cores, np.zeros(len(large)), large, tree.peaks[cut.leaders], cut.depths
    model = PieceClusters(
        scaler, GaussianSumField(gaussians), labels, _STRAY_MARGIN + size**0.5, *table
    )
    limits, widest = np.zeros(len(large)), chdtri(size, 1e-4)
    for core, label in enumerate(large):
        white = rng.normal(size=(_PROBES, size))
        white *= np.sqrt(widest * rng.random(_PROBES) / (white**2).sum(axis=1))[:, None]
        probes = means[core] + np.linalg.solve(cores.whiteners[core], white.T).T
        others = (gaussians.means.T[labels != label] - means[core]) @ cores.whiteners[core].T
        others = np.vstack([others, white[model.label(probes, options, True)[0] != label]])
        limits[core] = min(widest, _SAFETY * (others**2).sum(axis=1).min(initial=np.inf))
    return model._replace(core_limits=limits)
