"""A log density as compiled code sees it: a spline and its flats, or kernels on a base."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import LANES, Array, kernel, plain
from dlsddr.core.lanes import Lanes, locality_order, make_lanes
from dlsddr.core.mixture.evaluation import evaluate_mixture
from dlsddr.core.mixture.student import Mixture
from dlsddr.core.pieces.lookup import add_pieces, evaluate_pieces
from dlsddr.core.pieces.pieces import Pieces
from dlsddr.core.ratios.log_density import KernelSum, add_kernels
from dlsddr.core.sample.geometry import correct_areas
from dlsddr.core.spline.evaluation import evaluate_spline
from dlsddr.core.spline.octree import Octree


class Terms(NamedTuple):
    """Kernels take these one by one, as what an argument of None rules out is not compiled."""

    curvature: float  # of the `Space`
    tree: Octree | None = None
    mixture: Mixture | None = None
    pieces: Pieces | None = None
    kernels: KernelSum | None = None

    def lanes(self, size: int) -> Lanes:
        return make_lanes(size, len(self.mixture.means) if self.mixture else 0)

    def order(self, points: Array) -> Array | slice:
        """With neighbours side by side, most of a large model is skipped, or stays in the cache."""
        if self.kernels and len(self.kernels.widths) > 200:
            return locality_order(points @ self.kernels.projection[:2].T)
        is_large = (self.mixture and len(self.mixture.means) > 32) or (
            self.pieces and self.pieces.precisions.size > 2**11
        )
        is_large = is_large or (self.tree and self.tree.cubes.nbytes > 2**22)
        return locality_order(points) if is_large else slice(None)


class Values(NamedTuple):
    """The fields of `Lanes`, with the points' axis first. Those of a higher order are empty."""

    height: Array
    base_height: Array
    remoteness: Array
    gradient: Array
    stiffness: Array
    hessian: Array


@kernel
def evaluate(
    curvature: float,
    tree: Octree | None,
    mixture: Mixture | None,
    pieces: Pieces | None,
    kernels: KernelSum | None,
    lanes: Lanes,
    n: int,
    order: int,
) -> None:
    """Evaluate the first ``n`` lanes, with derivatives up to ``order``."""
    if tree is not None:
        evaluate_spline(tree, lanes, n, order)
    if mixture is not None:
        evaluate_mixture(mixture, lanes, n, order)
    if pieces is not None:
        if tree is None:
            evaluate_pieces(pieces, lanes, n, order)
        else:
            add_pieces(pieces, lanes, n, order)
    correct_areas(curvature, lanes, n)
    if kernels is not None:
        add_kernels(kernels, lanes, n, order)


def derivatives(terms: Terms, points: Array, order: int, *, is_lean: bool = False) -> Values:
    """Evaluate at ``points`` (n, D). The stiffness comes with the first ``order``, unless lean."""
    (count, size), points = points.shape, plain(points)
    first, second = count * (order > 0), count * (order > 1)
    shapes = *[count] * 3, (first, size), (first * (not is_lean), size, size), (second, size, size)
    values = Values(*map(np.empty, shapes))
    _fill(*terms, terms.lanes(size), points, int(order), values)
    return values


@kernel
def _fill(
    curvature: float,
    tree: Octree | None,
    mixture: Mixture | None,
    pieces: Pieces | None,
    kernels: KernelSum | None,
    lanes: Lanes,
    points: Array,
    order: int,
    out: Values,
) -> None:
    size = points.shape[1]
    for start in range(0, len(points), LANES):
        n = min(LANES, len(points) - start)
        for i in range(n):
            for a in range(size):
                lanes.points[a, i] = points[start + i, a]
        evaluate(curvature, tree, mixture, pieces, kernels, lanes, n, order)
        for i in range(n):
            row = start + i
            out.height[row], out.base_height[row] = lanes.height[i], lanes.base_height[i]
            out.remoteness[row] = lanes.remoteness[i]
            for a in range(size if order else 0):
                out.gradient[row, a] = lanes.gradient[a, i]
                for b in range(size if len(out.stiffness) else 0):
                    out.stiffness[row, a, b] = lanes.stiffness[max(a, b), min(a, b), i]
                    if order > 1:
                        out.hessian[row, a, b] = lanes.hessian[max(a, b), min(a, b), i]
