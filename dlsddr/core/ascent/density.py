"""A log density as compiled code sees it: a spline, a sum of Gaussians, or kernels on a base."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, exp, lean_kernel, log
from dlsddr.core.lanes import Lanes, lanes_in, locality_order, tiles_of, unload
from dlsddr.core.mixture.evaluation import evaluate_mixture
from dlsddr.core.mixture.student import Mixture
from dlsddr.core.pieces.lookup import evaluate_pieces
from dlsddr.core.pieces.pieces import Pieces
from dlsddr.core.ratios.log_density import CUTOFF, KernelSum, add_kernels
from dlsddr.core.spline.binning import tree_order
from dlsddr.core.spline.evaluation import evaluate_spline
from dlsddr.core.spline.octree import Octree


class Terms(NamedTuple):
    """Each is compiled by itself, once it is needed."""

    curvature: float  # of the `Space`
    tree: Octree | None = None
    mixture: Mixture | None = None
    pieces: Pieces | None = None
    kernels: KernelSum | None = None

    def order(self, points: Array) -> Array | slice:
        """With neighbours side by side, most of a large model is skipped, or stays in the cache."""
        if self.kernels and len(self.kernels.widths) > 200:
            return locality_order(points @ self.kernels.projection[:2].T)
        if self.tree and len(self.tree.children) * self.tree.cubes[0].nbytes > 2**22:
            return tree_order(self.tree.lattice, points)
        is_large = (self.mixture and len(self.mixture.means) > 32) or (
            self.pieces and self.pieces.precisions.size > 2**11
        )
        return locality_order(points) if is_large else slice(None)


class Values(NamedTuple):
    """What `Lanes` hold, with the points' axis first. Those of a higher order are empty."""

    height: Array
    base_height: Array
    remoteness: Array
    gradient: Array
    stiffness: Array
    hessian: Array


def evaluate(terms: Terms, lanes: Lanes, count: int, order: int, *, is_lean: bool = False) -> None:
    """Evaluate the first ``count`` points, with derivatives up to ``order``."""
    curvature, tree, mixture, pieces, kernels = terms
    if pieces:
        evaluate_pieces(pieces, lanes, count, order)
    if tree and pieces:
        flats = Lanes(*(part[: tiles_of(count)].copy() for part in lanes))
    if tree:
        evaluate_spline(tree, lanes, count, order)
    if tree and pieces:
        _add_density(flats, lanes, count, order)
    if mixture:
        evaluate_mixture(mixture, lanes, count, order, is_lean)
    if curvature:
        _correct_areas(curvature, lanes, count)
    if kernels:
        lanes.values[:, 2] = CUTOFF
    if kernels and len(kernels.widths):
        add_kernels(kernels, lanes, count, order)


def derivatives(terms: Terms, points: Array, order: int, *, is_lean: bool = False) -> Values:
    """Evaluate at ``points`` (n, D). The stiffness comes with the first ``order``, unless lean."""
    (total, size), lanes = points.shape, Lanes.make(*points.shape)
    first, second = total * (order > 0), total * (order > 1)
    shapes = *[total] * 3, (first, size), (first * (not is_lean), size, size), (second, size, size)
    found, axes = Values(*map(np.empty, shapes)), np.arange(size)
    lower = slice(None), np.maximum.outer(axes, axes), np.minimum.outer(axes, axes)
    for some, count in lanes.fill(points):
        evaluate(terms, lanes, count, int(order), is_lean=is_lean)
        for out, tiles in zip(found, (*lanes.values.swapaxes(0, 1), *lanes[2:]), strict=True):
            if len(out):
                out[some] = unload(tiles[lower] if out.ndim > 2 else tiles, count)
    return found


@lean_kernel
def _add_density(added: Lanes, lanes: Lanes, count: int, order: int) -> None:
    """Make ``lanes`` hold the log of the sum of both densities."""
    _, values, gradient, stiffness, hessian = lanes
    for t in range(tiles_of(count)):
        for i in range(lanes_in(t, count)):
            gap = added.values[t, 0, i] - values[t, 0, i]
            lesser = exp(-abs(gap)) if abs(gap) < 40 else 0.0
            share = (1.0 if gap > 0 else lesser) / (1 + lesser)
            height = max(added.values[t, 0, i], values[t, 0, i]) + log(1 + lesser)
            values[t, 0, i] = values[t, 1, i] = height
            values[t, 2, i] = 0.0 if gap > 0 else values[t, 2, i]
            for a in range(gradient.shape[1] - 1 if order else -1, -1, -1):
                apart = added.gradient[t, a, i] - gradient[t, a, i]
                for b in range(a + 1):
                    outer = (1 - share) * apart * (added.gradient[t, b, i] - gradient[t, b, i])
                    bend = added.hessian[t, a, b, i] - hessian[t, a, b, i] + outer
                    harder = added.stiffness[t, a, b, i] - stiffness[t, a, b, i]
                    hessian[t, a, b, i] += share * bend
                    stiffness[t, a, b, i] += share * harder
                gradient[t, a, i] += share * apart


def _correct_areas(curvature: float, lanes: Lanes, count: int) -> None:
    """Turn the flat log density into that on the sphere."""
    points, values, gradient, _, hessian = (part[: tiles_of(count)] for part in lanes)
    room = 1 + curvature * (points**2).sum(axis=1, keepdims=True)
    slopes = (pull := 4 * curvature / room) * points
    values[:, :2] += 2 * np.log(room)
    gradient += slopes
    hessian += pull[:, None] * np.eye(2)[..., None] - slopes[:, :, None] * slopes[:, None] / 2
