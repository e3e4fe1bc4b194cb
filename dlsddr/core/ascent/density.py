"""A log density as compiled code sees it: a spline, a sum of Gaussians, or kernels on a base."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.gaussians.lookup import evaluate_gaussians
from dlsddr.core.gaussians.truncated import GaussianSum
from dlsddr.core.jit import Array
from dlsddr.core.lanes import Lanes, locality_order, tiles_of, unload
from dlsddr.core.mixture.evaluation import evaluate_mixture
from dlsddr.core.mixture.student import Mixture
from dlsddr.core.ratios.log_density import CUTOFF, KernelSum, add_kernels
from dlsddr.core.spline.binning import tree_order
from dlsddr.core.spline.evaluation import evaluate_spline
from dlsddr.core.spline.octree import Octree

# Models that are larger than these gain more from sorted points than the sorting costs, as
# `benchmarks.kernels` shows: in kernels, bytes of a spline, components, and Gaussians' entries.
_MANY_KERNELS, _MANY_BYTES, _MANY_COMPONENTS, _MANY_ENTRIES = 200, 2**22, 32, 2**11


class Terms(NamedTuple):
    """Each is compiled by itself, once it is needed."""

    curvature: float  # of the `Space`
    tree: Octree | None = None
    mixture: Mixture | None = None
    gaussians: GaussianSum | None = None
    kernels: KernelSum | None = None

    def order(self, points: Array) -> Array | slice:
        """With neighbours side by side, most of a large model is skipped, or stays in the cache."""
        if self.kernels and len(self.kernels.widths) > _MANY_KERNELS:
            return locality_order(points @ self.kernels.projection[:2].T)
        if self.tree and len(self.tree.children) * self.tree.cubes[0].nbytes > _MANY_BYTES:
            return tree_order(self.tree.lattice, points)
        is_large = (self.mixture and len(self.mixture.means) > _MANY_COMPONENTS) or (
            self.gaussians and self.gaussians.precisions.size > _MANY_ENTRIES
        )
        return locality_order(points) if is_large else slice(None)

    def evaluate(self, lanes: Lanes, count: int, order: int, *, is_lean: bool = False) -> None:
        """Evaluate the first ``count`` points, with derivatives up to ``order``."""
        self._evaluate_base(lanes, count, order, is_lean)
        if self.curvature:
            _correct_areas(self.curvature, lanes, count)
        if self.kernels:
            lanes.values[:, 2] = CUTOFF
        if self.kernels and len(self.kernels.widths):
            add_kernels(self.kernels, lanes, count, order)

    def _evaluate_base(self, lanes: Lanes, count: int, order: int, is_lean: bool) -> None:
        if self.tree:
            evaluate_spline(self.tree, lanes, count, order)
        elif self.gaussians:
            evaluate_gaussians(self.gaussians, lanes, count, order)
        elif self.mixture:
            evaluate_mixture(self.mixture, lanes, count, order, is_lean)


class Values(NamedTuple):
    """What `Lanes` hold, with the points' axis first. Those of a higher order are empty."""

    height: Array
    base_height: Array
    remoteness: Array
    gradient: Array
    stiffness: Array
    hessian: Array


def derivatives(terms: Terms, points: Array, order: int, *, is_lean: bool = False) -> Values:
    """Evaluate at ``points`` (n, D). The stiffness comes with the first ``order``, unless lean."""
    (total, size), lanes = points.shape, Lanes.make(*points.shape)
    first, second = total * (order > 0), total * (order > 1)
    shapes = *[total] * 3, (first, size), (first * (not is_lean), size, size), (second, size, size)
    found, axes = Values(*map(np.empty, shapes)), np.arange(size)
    lower = slice(None), np.maximum.outer(axes, axes), np.minimum.outer(axes, axes)
    for some, count in lanes.fill(points):
        terms.evaluate(lanes, count, int(order), is_lean=is_lean)
        for out, tiles in zip(found, (*lanes.values.swapaxes(0, 1), *lanes[2:]), strict=True):
            if len(out):
                out[some] = unload(tiles[lower] if out.ndim > 2 else tiles, count)
    return found


def _correct_areas(curvature: float, lanes: Lanes, count: int) -> None:
    """Turn the flat log density into that on the sphere."""
    points, values, gradient, _, hessian = (part[: tiles_of(count)] for part in lanes)
    points, gradient, hessian = points[:, :2], gradient[:, :2], hessian[:, :2, :2]
    room = 1 + curvature * (points**2).sum(axis=1, keepdims=True)
    slopes = (pull := 4 * curvature / room) * points
    values[:, :2] += 2 * np.log(room)
    gradient += slopes
    hessian += pull[:, None] * np.eye(2)[..., None] - slopes[:, :, None] * slopes[:, None] / 2
