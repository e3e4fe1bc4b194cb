"""Move points up a log density, to its modes or onto its ridges."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent.density import Terms, evaluate
from dlsddr.core.ascent.eigen import diagonalize, largest_eigenvalue
from dlsddr.core.ascent.status import CONVERGED, NOT_ON_RIDGE, OUT_OF_REACH, Status
from dlsddr.core.jit import LANES, Array, kernel, lean, plain, plain_parts
from dlsddr.core.lanes import Lanes, add_product
from dlsddr.core.mixture.student import Mixture
from dlsddr.core.pieces.pieces import Pieces
from dlsddr.core.ratios.log_density import KernelSum
from dlsddr.core.spline.octree import Octree

# Lengths below are in units of the local length scale, which the stiffness defines.
_MODE_TOLERANCE = 1e-4
_RIDGE_TOLERANCE = 1e-3
_LONGEST_RIDGE_STEP = 0.7
_LONGEST_BOOSTED_STEP = 0.3
# Coordinate steps crawl along a slanted peak, so this close to the top all move at once.
_COORDINATE_HANDOVER = 0.3
# In log density. Its coefficients are in single precision, and each brick has its own copies.
_SPLINE_ROUNDING = 1e-5
_SLAB = 16_384  # points whose state fits in the cache together


class Reach(NamedTuple):
    """Where the model has seen data."""

    lowest_start: float  # least base height at which a point may start
    farthest_start: float  # greatest remoteness at which it may start
    farthest_end: float  # and at which a ridge is believed


EVERYWHERE = Reach(-np.inf, np.inf, np.inf)


class Ascent(NamedTuple):
    ends: Array  # (n, D)
    status: Array  # (n,)
    steps: Array  # (n,) evaluations used
    thickness: Array  # (n,) on a ridge, the standard deviation across it

    @classmethod
    def start(cls, points: Array) -> "Ascent":
        """Return the state in which nothing has moved, for a kernel to advance."""
        count = len(points)
        status = np.full(count, Status.OUT_OF_ITERATIONS, np.int8)
        return cls(plain(points.copy()), status, np.zeros(count, np.int32), np.zeros(count))


@lean
def _trust_region(lanes: Lanes, n: int) -> None:
    """Make the stiffness that of a Levenberg-Marquardt step, in up to three columns.

    A spline may be far finer than its peaks are wide, and mean shift would crawl. This step is
    Newton's near a peak. Elsewhere it goes up the gradient, by less than a cell or two.
    """
    size, hessian, shift = len(lanes.points), lanes.hessian, lanes.scalars[0]
    zeros = lanes.scalars[1]
    zeros[:] = 0.0
    xx, xy, yy = (
        hessian[0, 0],
        hessian[1, 0] if size > 1 else zeros,
        hessian[1, 1] if size > 1 else zeros,
    )
    xz, yz = hessian[2, 0] if size > 2 else zeros, hessian[2, 1] if size > 2 else zeros
    zz, slope = hessian[2, 2] if size > 2 else zeros, lanes.scalars[2]
    slope[:] = 0.0
    for a in range(size):
        add_product(slope, lanes.gradient[a], lanes.gradient[a], n)
    for i in range(n):
        damping = (
            np.sqrt(slope[i] * lanes.stiffness[0, 0, i]) * 1.5 + 1e-3 * lanes.stiffness[0, 0, i]
        )
        shift[i] = (
            1.5 * max(largest_eigenvalue(xx[i], xy[i], yy[i], xz[i], yz[i], zz[i]), 0.0) + damping
        )
    for a in range(size):
        for b in range(a + 1):
            for i in range(n):
                lanes.stiffness[a, b, i] = (a == b) * shift[i] - hessian[a, b, i]


@lean
def _fixed_point_step(lanes: Lanes, n: int, step: Array, remaining: Array) -> None:
    """Solve ``stiffness @ step = gradient``: mean shift, for kernels of any shape."""
    size = len(step)
    factor, scaled = lanes.matrices[0], lanes.vectors[0]
    remaining[:] = 0.0
    for a in range(size):  # L D L', with 1 / D on the diagonal
        for b in range(a + 1):
            for i in range(n):
                scaled[b, i] = lanes.stiffness[a, b, i]
            for c in range(b):
                for i in range(n):
                    scaled[b, i] -= scaled[c, i] * factor[b, c, i]
            if b < a:
                for i in range(n):
                    factor[a, b, i] = scaled[b, i] * factor[b, b, i]
        for i in range(n):
            factor[a, a, i] = 1 / max(scaled[a, i], 1e-15 * lanes.stiffness[a, a, i])
            step[a, i] = lanes.gradient[a, i]
        for b in range(a):
            for i in range(n):
                step[a, i] -= factor[a, b, i] * step[b, i]
    for a in range(size - 1, -1, -1):
        for i in range(n):
            step[a, i] *= factor[a, a, i]
        for b in range(a + 1, size):
            for i in range(n):
                step[a, i] -= factor[b, a, i] * step[b, i]
        add_product(remaining, step[a], lanes.gradient[a], n)


@lean
def _stiffness_along(lanes: Lanes, direction: Array, n: int, out: Array) -> None:
    out[:] = 0.0
    for a in range(len(direction)):
        for b in range(a + 1):
            both = 1.0 if a == b else 2.0
            for i in range(n):
                out[i] += both * lanes.stiffness[a, b, i] * direction[a, i] * direction[b, i]


@lean
def _normal_step(
    lanes: Lanes, ridge_dim: int, n: int, step: Array, remaining: Array, flattest: Array
) -> None:
    """Take a Newton step in the directions across the ridge; ``flattest`` is eta_(d+1)."""
    size, hessian, vectors = len(step), lanes.hessian, lanes.matrices[0]
    diagonalize(hessian, vectors, n, lanes.scalars)
    rank, slope, stiffness = lanes.scalars[0], lanes.scalars[1], lanes.scalars[2]
    step[:] = 0.0
    remaining[:] = 0.0
    flattest[:] = -np.inf
    for k in range(size):
        values = hessian[k, k]
        rank[:] = 0.0
        slope[:] = 0.0
        for other in range(size):
            tie = 1.0 if other < k else 0.0
            for i in range(n):
                value = hessian[other, other, i]
                rank[i] += 1.0 if value > values[i] else tie if value == values[i] else 0.0
            add_product(slope, vectors[k, other], lanes.gradient[other], n)
        _stiffness_along(lanes, vectors[k], n, stiffness)
        for i in range(n):
            across = rank[i] >= ridge_dim
            flattest[i] = values[i] if across and values[i] > flattest[i] else flattest[i]
        for i in range(n):
            length = slope[i] / max(abs(values[i]), 0.05 * stiffness[i])
            length = length if rank[i] >= ridge_dim else 0.0
            remaining[i] += length * slope[i]
            slope[i] = length
        for a in range(size):
            add_product(step[a], slope, vectors[k, a], n)
    _stiffness_along(lanes, step, n, stiffness)
    for i in range(n):
        slope[i] = min(1.0, _LONGEST_RIDGE_STEP / np.sqrt(abs(stiffness[i]) + 1e-300))
    for a in range(size):
        for i in range(n):
            step[a, i] *= slope[i]


@kernel
def _ascend(
    curvature: float,
    tree: Octree | None,
    mixture: Mixture | None,
    pieces: Pieces | None,
    kernels: KernelSum | None,
    lanes: Lanes,
    reach: Reach,
    ridge_dim: int | None,
    by_coordinate: bool,
    max_iter: int,
    out: Ascent,
) -> None:
    """Advance ``out.ends`` in rounds, packing the points still under way into full lanes."""
    ends, status, on_ridge = out.ends, out.status, ridge_dim is not None
    (count, size), order = ends.shape, 2 if on_ridge else 1
    active, moves = np.arange(count), np.zeros((count, size))
    heights, rises, boosts = np.full(count, -np.inf), np.zeros(count), np.ones(count)
    step, remaining, flattest = np.empty((size, LANES)), np.empty(LANES), np.empty(LANES)
    points, gradient, height = lanes.points, lanes.gradient, lanes.height
    tolerance = (_RIDGE_TOLERANCE if on_ridge else _MODE_TOLERANCE) ** 2
    slack = 1e-9 if tree is None else _SPLINE_ROUNDING
    for turn in range((max_iter + 1) * (size if by_coordinate else 1)):
        under_way = 0
        for start in range(0, count, LANES):
            used = min(LANES, count - start)
            n = (used + 15) // 16 * 16  # whole vectors, so that every point runs the same code
            for i in range(n):
                row = active[start + min(i, used - 1)]
                for a in range(size):
                    points[a, i] = ends[row, a] + moves[row, a]
            evaluate(curvature, tree, mixture, pieces, kernels, lanes, n, order)
            if ridge_dim is not None:
                _normal_step(lanes, ridge_dim, n, step, remaining, flattest)
            else:
                if tree is not None:
                    _trust_region(lanes, n)
                _fixed_point_step(lanes, n, step, remaining)
            for i in range(used):
                row = active[start + i]
                out.steps[row] = turn + 1
                if turn == 0 and not (
                    lanes.base_height[i] >= reach.lowest_start
                    and lanes.remoteness[i] <= reach.farthest_start
                    and remaining[i] < np.inf
                ):
                    status[row] = OUT_OF_REACH
                    continue
                if not height[i] >= heights[row] - slack:
                    # The path integral of the gradient is negative: try a shorter step.
                    for a in range(size):
                        moves[row, a] *= 0.5
                    rises[row] *= 0.5
                    boosts[row] *= 0.5
                else:
                    onward = 0.0
                    for a in range(size):
                        ends[row, a] = points[a, i]
                        onward += gradient[a, i] * moves[row, a]
                    heights[row] = height[i]
                    if remaining[i] < tolerance:
                        status[row] = CONVERGED
                        if on_ridge and lanes.remoteness[i] > reach.farthest_end:
                            status[row] = OUT_OF_REACH
                        elif on_ridge and not flattest[i] < 0:
                            status[row] = NOT_ON_RIDGE
                        elif on_ridge:
                            out.thickness[row] = 1 / np.sqrt(-flattest[i])
                        continue
                    reversal = 0.0
                    for a in range(size):
                        reversal += step[a, i] * moves[row, a]
                    # Lengthen the steps on a slope that hardly levels off; shorten on overshoot.
                    boost = boosts[row]
                    if on_ridge:
                        boost = 0.6 * boost if reversal < 0 and turn > 3 else min(1.0, 1.3 * boost)
                    else:
                        if onward > 0.5 * rises[row]:
                            boost *= 2
                        elif onward < 0 or boost < 1:
                            boost = max(0.5 * boost, min(1.0, 1.3 * boost))
                        boost = min(boost, max(1.0, _LONGEST_BOOSTED_STEP / np.sqrt(remaining[i])))
                    if by_coordinate and remaining[i] > _COORDINATE_HANDOVER**2:
                        axis, boost = turn % size, min(boost, 1.0)
                        step[:, i] = 0.0
                        step[axis, i] = gradient[axis, i] / lanes.stiffness[axis, axis, i]
                    for a in range(size):
                        moves[row, a] = boost * step[a, i]
                    boosts[row], rises[row] = boost, boost * remaining[i]
                active[under_way] = row
                under_way += 1
        count = under_way
        if not count:
            break


def ascend(
    terms: Terms,
    points: Array,
    *,
    max_iter: int,
    ridge_dim: int = 0,
    by_coordinate: bool = False,
    reach: Reach = EVERYWHERE,
) -> Ascent:
    """Move finite ``points`` (n, D) onto the ridge of ``ridge_dim`` dimensions; modes have none."""
    count, lanes, order = len(points), terms.lanes(points.shape[1]), terms.order(points)
    out = Ascent.start(points[order])
    settings = plain_parts(reach), int(ridge_dim) or None, bool(by_coordinate), int(max_iter)
    for start in range(0, count, _SLAB):
        slab = Ascent(*(field[start : start + _SLAB] for field in out))
        _ascend(*terms, lanes, *settings, slab)
    if isinstance(order, slice):
        return out
    back = np.empty_like(order)
    back[order] = np.arange(count)
    return Ascent(*(field[back] for field in out))
