"""The steps of an ascent, for the first ``count`` points of some `Lanes`.

``steps`` (T, D + 2, lanes) gets each step, then the rise that is left, and on a ridge its flattest
bend across. ``work`` (D + 1, D + 3, lanes) is scratch space.
"""

import numpy as np

from dlsddr.core.ascent.eigen import diagonalize, largest_eigenvalue
from dlsddr.core.jit import Array, compiled_no_alloc, subroutine_no_alloc
from dlsddr.core.lanes import add_product, lanes_in, tiles_of

# Set on `benchmarks.kernels`. Longer steps are fewer, and more often land on another ridge or peak.
# In the local length scale, which the stiffness defines.
_LONGEST_RIDGE_STEP = 0.7
# The least bend that Newton's step takes, in the stiffness: across a ridge, and towards a peak.
_LEAST_RIDGE_BEND, _LEAST_PEAK_BEND = 0.05, 1e-3
# The factor by which Levenberg and Marquardt's damping exceeds the least that is safe.
_DAMPING = 1.5


@compiled_no_alloc
def trust_region(
    gradient: Array, stiffness: Array, hessians: Array, count: int, work: Array
) -> None:
    """Make the stiffness that of a Levenberg-Marquardt step, in up to three columns.

    A spline may be far finer than its peaks are wide, and mean shift would crawl. This step is
    Newton's near a peak. Elsewhere it goes up the gradient, by less than a cell or two.
    """
    size, shift, zeros, slope = gradient.shape[1], work[0, 0], work[0, 1], work[0, 2]
    for t in range(tiles_of(count)):
        n, hessian, cell = lanes_in(t, count), hessians[t], stiffness[t, 0, 0]
        for i in range(n):
            zeros[i] = slope[i] = 0.0
        xx, zz = hessian[0, 0], hessian[2, 2] if size > 2 else zeros
        xy, yy = hessian[1, 0] if size > 1 else zeros, hessian[1, 1] if size > 1 else zeros
        xz, yz = hessian[2, 0] if size > 2 else zeros, hessian[2, 1] if size > 2 else zeros
        for a in range(size):
            add_product(slope, gradient[t, a], gradient[t, a], n)
        for i in range(n):
            largest = largest_eigenvalue(xx[i], xy[i], yy[i], xz[i], yz[i], zz[i])
            least = max(largest, 0.0) + np.sqrt(slope[i] * cell[i])
            shift[i] = _DAMPING * least + _LEAST_PEAK_BEND * cell[i]
        for a in range(size):
            for b in range(a + 1):
                for i in range(n):
                    stiffness[t, a, b, i] = (a == b) * shift[i] - hessian[a, b, i]


@compiled_no_alloc
def fixed_point_step(
    gradient: Array, stiffness: Array, count: int, steps: Array, work: Array
) -> None:
    """Solve ``stiffness @ step = gradient``: mean shift, for kernels of any shape."""
    size = gradient.shape[1]
    factor, scaled = work, work[size]
    for t in range(tiles_of(count)):
        n, step = lanes_in(t, count), steps[t]
        for a in range(size):  # L D L', with 1 / D on the diagonal
            for b in range(a + 1):
                for i in range(n):
                    scaled[b, i] = stiffness[t, a, b, i]
                for c in range(b):
                    for i in range(n):
                        scaled[b, i] -= scaled[c, i] * factor[b, c, i]
                for i in range(n if b < a else 0):
                    factor[a, b, i] = scaled[b, i] * factor[b, b, i]
            for i in range(n):
                factor[a, a, i] = 1 / max(scaled[a, i], 1e-15 * stiffness[t, a, a, i])
                step[a, i], step[size, i] = gradient[t, a, i], 0.0
            for b in range(a):
                for i in range(n):
                    step[a, i] -= factor[a, b, i] * step[b, i]
        for a in range(size - 1, -1, -1):
            for i in range(n):
                step[a, i] *= factor[a, a, i]
            for b in range(a + 1, size):
                for i in range(n):
                    step[a, i] -= factor[b, a, i] * step[b, i]
            add_product(step[size], step[a], gradient[t, a], n)


@subroutine_no_alloc
def _stiffness_along(stiffness: Array, direction: Array, n: int, out: Array) -> None:
    out[:] = 0.0
    for a in range(len(stiffness)):
        for b in range(a + 1):
            both = 1.0 if a == b else 2.0
            for i in range(n):
                out[i] += both * stiffness[a, b, i] * direction[a, i] * direction[b, i]


@compiled_no_alloc
def normal_step(
    gradient: Array,
    stiffness: Array,
    hessians: Array,
    ridge_dim: int,
    count: int,
    steps: Array,
    work: Array,
) -> None:
    """Take a Newton step in the directions across the ridge; the flattest bend is eta_(d+1)."""
    size, vectors = gradient.shape[1], work
    rank, slope, along = work[size, 0], work[size, 1], work[size, 2]
    for t in range(tiles_of(count)):
        n, hessian, step = lanes_in(t, count), hessians[t], steps[t]
        remaining, flattest = step[size], step[size + 1]
        diagonalize(hessian, vectors, n, work[size])
        step[:] = 0.0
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
                add_product(slope, vectors[k, other], gradient[t, other], n)
            _stiffness_along(stiffness[t], vectors[k], n, along)
            for i in range(n):
                across = rank[i] >= ridge_dim
                flattest[i] = values[i] if across and values[i] > flattest[i] else flattest[i]
            for i in range(n):
                length = slope[i] / max(abs(values[i]), _LEAST_RIDGE_BEND * along[i])
                length = length if rank[i] >= ridge_dim else 0.0
                remaining[i] += length * slope[i]
                slope[i] = length
            for a in range(size):
                add_product(step[a], slope, vectors[k, a], n)
        _stiffness_along(stiffness[t], step, n, along)
        for i in range(n):
            slope[i] = min(1.0, _LONGEST_RIDGE_STEP / np.sqrt(abs(along[i]) + 1e-300))
        for a in range(size):
            for i in range(n):
                step[a, i] *= slope[i]
