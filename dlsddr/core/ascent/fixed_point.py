"""The paper's fixed-point iterations on its own model, one point at a time.

Lengths are in units of the gradient's mean width.
"""

import numpy as np

from dlsddr.core.ascent.mean_shift import Ascent, Reach
from dlsddr.core.ascent.path_integral import Path, column, leg, local_axes, make_path, place
from dlsddr.core.ascent.status import CONVERGED, NOT_ON_RIDGE, OUT_OF_REACH
from dlsddr.core.jit import Array, compiled, inlined
from dlsddr.core.ratios.kernel_sums import Ratios

# The paper gives none of these. Each trades the number of steps against the precision of the end.
_STEP_TOLERANCE, _GAIN_TOLERANCE = 1e-4, 1e-8
# The lengths, each half of the last, that the fallback to gradient ascent tries.
_FALLBACK_LENGTHS = 16
# On a ridge, the gradient across it is at most what this many thicknesses of offset would cause.
_OFF_RIDGE = 0.05
# The Newton steps that finish on a ridge, and the longest of them.
_SETTLING_STEPS, _LONGEST_SETTLING = 30, 0.25


@inlined
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@inlined
def _project(axes: Array, ridge_dim: int, vector: Array) -> None:
    """Apply L: take out of ``vector`` what runs along the ridge."""
    for k in range(ridge_dim):
        along = 0.0
        for j in range(len(vector)):
            along += axes[k, j] * vector[j]
        for j in range(len(vector)):
            vector[j] -= along * axes[k, j]


@compiled
def _gradient_ascent(path: Path, point: Array, direction: Array, shift: Array) -> float:
    """Put in ``shift`` the step along ``direction`` with the largest path integral; return that."""
    size = len(point)
    length = path.widths[:size].mean() / (np.sqrt(_dot(direction, direction)) + 1e-300)
    best, best_length = 0.0, 0.0
    for _ in range(_FALLBACK_LENGTHS):
        place(path, point)
        gain = 0.0
        for j in range(size):
            gain += leg(path, j, length * direction[j])
        if gain > best:
            best, best_length = gain, length
        length /= 2
    for j in range(size):
        shift[j] = best_length * direction[j]
    return best


@compiled
def _settle(path: Path, point: Array, ridge_dim: int, work: Array) -> float:
    """Finish with Newton steps until ``L g = 0``; return the ridge's thickness, or 0 if none.

    The paper stops at ``L m = 0``, which is not the same where the columns' step sizes differ.
    """
    size = len(point)
    gradient, step, values, axes = work[0], work[1], work[2], work[3:]
    longest, previous, damping = _LONGEST_SETTLING * path.widths[:size].mean(), np.inf, 1.0
    for _ in range(_SETTLING_STEPS):
        place(path, point)
        for j in range(size):
            gradient[j], step[j] = column(path, j)[0], 0.0
        local_axes(path, gradient, values, axes)
        if not values[ridge_dim] > 0:
            break
        for k in range(ridge_dim, size):
            length = _dot(axes[k], gradient) / values[k]
            for j in range(size):
                step[j] += length * axes[k, j]
        offset = _dot(step, gradient)
        if offset < _OFF_RIDGE**2:
            return 1 / np.sqrt(values[ridge_dim])
        damping, previous = damping * (0.5 if offset > previous else 1.0), offset
        factor = damping * min(1.0, longest / np.sqrt(_dot(step, step)))
        for j in range(size):
            point[j] += factor * step[j]
    return 0.0


@inlined
def _is_near(path: Path, point: Array, farthest: float) -> bool:
    place(path, point)
    near = 0
    for i in range(len(path.distances)):
        near += path.distances[i] <= farthest
    return near > 0


@compiled
def _iterate(
    path: Path,
    farthest: float,
    ridge_dim: int,
    by_coordinate: bool,
    max_iter: int,
    settle: bool,
    out: Ascent,
) -> None:
    size = out.ends.shape[1]
    work = np.empty((3 + size, size))
    gradient, shift, values, axes = work[0], work[1], work[2], work[3:]
    tolerance = (_STEP_TOLERANCE * path.widths[:size].mean()) ** 2
    farthest *= path.widths[:size].max() ** 2
    for row in range(len(out.ends)):
        point = out.ends[row]
        if not _is_near(path, point, farthest):
            out.status[row] = OUT_OF_REACH
            continue
        for turn in range(max_iter):
            gain, stable = 0.0, True
            for j in range(size):
                gradient[j], shift[j], clear = column(path, j)
                stable &= clear
                if by_coordinate:
                    gain += leg(path, j, shift[j])
            if ridge_dim:
                local_axes(path, gradient, values, axes)
                _project(axes, ridge_dim, shift)
            for j in range(0 if by_coordinate else size):
                gain += leg(path, j, shift[j])
            if not (gain >= 0 and stable):
                place(path, point)
                for j in range(size):
                    gradient[j] = column(path, j)[0]
                _project(axes, ridge_dim, gradient)
                gain = _gradient_ascent(path, point, gradient, shift)
            for j in range(size):
                point[j] += shift[j]
            out.steps[row] = turn + 1
            if _dot(shift, shift) < tolerance or gain < _GAIN_TOLERANCE:
                out.status[row] = CONVERGED
                break
            place(path, point)
        if out.status[row] == CONVERGED and ridge_dim and settle:
            out.thickness[row] = _settle(path, point, ridge_dim, work)
            out.status[row] = CONVERGED if out.thickness[row] else NOT_ON_RIDGE
        # A point that has walked off to where the kernels vanish has stalled, not arrived.
        if not _is_near(path, point, farthest):
            out.status[row] = OUT_OF_REACH


def iterate(
    model: Ratios,
    points: Array,
    *,
    max_iter: int,
    reach: Reach,
    ridge_dim: int = 0,
    by_coordinate: bool = False,
    settle: bool = True,
) -> Ascent:
    """Move finite ``points`` (n, D) to modes, or onto the ridge of ``ridge_dim`` dimensions."""
    out = Ascent.start(points)
    settings = int(ridge_dim), bool(by_coordinate), int(max_iter), bool(settle)
    _iterate(make_path(model), float(reach.farthest_start), *settings, out)
    return out
