"""The paper's fixed-point iterations on its own model, one point at a time.

The model's first D rows are the gradient; for ridges the Hessian's upper triangle follows.
Inner loops run over the centres. Lengths are in units of the gradient's mean width.
"""

from typing import NamedTuple

import numpy as np

from dlsddr.core.ascent import Ascent, Reach
from dlsddr.core.jit import Array, exp, kernel, plain, plain_parts
from dlsddr.core.ratios import Ratios
from dlsddr.core.status import Status

_STEP_TOLERANCE = 1e-4
_GAIN_TOLERANCE = 1e-8
_FALLBACK_LENGTHS = 16
# f_j is "close to zero" below this share of the sum of its terms' sizes.
_CANCELLATION = 1e-6
# On a ridge, the gradient across it is at most what this many thicknesses of offset would cause.
_OFF_RIDGE = 0.05
_SETTLING_STEPS = 30
_CONVERGED, _OUT_OF_ITERATIONS = Status.CONVERGED.value, Status.OUT_OF_ITERATIONS.value
_OUT_OF_REACH, _NOT_ON_RIDGE = Status.OUT_OF_REACH.value, Status.NOT_ON_RIDGE.value


class _Probe(NamedTuple):
    """One point as the centres see it."""

    columns: Array  # (D, b) the centres
    point: Array  # (D,)
    distances: Array  # (b,) squared
    values: Array  # (b,) the kernels ...
    width: Array  # (1,) ... at this width, or 0 if stale: equal widths share exponentials


@kernel
def _place(probe: _Probe, point: Array) -> None:
    columns, distances = probe.columns, probe.distances
    for j in range(len(point)):
        probe.point[j] = here = point[j]
        kept = 1.0 if j else 0.0
        for i in range(len(distances)):
            distances[i] = kept * distances[i] + (columns[j, i] - here) ** 2
    probe.width[0] = 0.0


@kernel
def _move(probe: _Probe, j: int, to: float) -> None:
    columns, distances, here = probe.columns, probe.distances, probe.point[j]
    for i in range(len(distances)):
        distances[i] += (to - here) * (to + here - 2 * columns[j, i])
    probe.point[j], probe.width[0] = to, 0.0


@kernel
def _kernel_sum(probe: _Probe, width: float, factors: Array, j: int) -> float:
    values, distances = probe.values, probe.distances
    total = 0.0
    if probe.width[0] == width:
        for i in range(len(values)):
            total += factors[j, i] * values[i]
        return total
    probe.width[0], rate = width, -0.5 / width**2
    for i in range(len(values)):
        value = exp(rate * distances[i])
        values[i] = value
        total += factors[j, i] * value
    return total


@kernel
def _column(probe: _Probe, width: float, beta: Array, j: int) -> tuple[float, float, float, bool]:
    """Return f_j, g_j, the shift m_j, and whether f_j is clear of zero."""
    total = _kernel_sum(probe, width, beta, j)
    columns, values, here, pull, size = probe.columns, probe.values, probe.point[j], 0.0, 0.0
    for i in range(len(values)):
        term = beta[j, i] * values[i]
        pull += term * (columns[j, i] - here)
        size += abs(term)
    stable = abs(total) > _CANCELLATION * size
    return total, pull / width**2, pull / total if stable else 0.0, stable


@kernel
def _path_integral(model: Ratios, probe: _Probe, end: Array, first_sum: float) -> float:
    """Walk the probe to ``end`` a column at a time; each leg is a difference of kernel sums."""
    widths, beta, gain = model.widths, model.beta, 0.0
    for j in range(len(end)):
        gain -= _kernel_sum(probe, widths[j], beta, j) if j else first_sum
        _move(probe, j, end[j])
        gain += _kernel_sum(probe, widths[j], beta, j)
    return gain


@kernel
def _gradient(model: Ratios, probe: _Probe, gradient: Array, shift: Array) -> tuple[float, bool]:
    """Fill in g and m; return f_1 and whether every f_j is clear of zero."""
    total, all_stable = 0.0, True
    for j in range(len(gradient) - 1, -1, -1):  # the last column's kernels are still at hand
        total, gradient[j], shift[j], stable = _column(probe, model.widths[j], model.beta, j)
        all_stable &= stable
    return total, all_stable


@kernel
def _local_axes(model: Ratios, probe: _Probe, gradient: Array, values: Array, axes: Array) -> None:
    """Fill in the ascending eigenvalues of ``g g' - H``, and the eigenvectors as rows."""
    size, columns, kernels, beta = len(gradient), probe.columns, probe.values, model.beta
    row = size
    for j in range(size):
        for k in range(j, size):
            width, x, y, total = model.widths[row], probe.point[j], probe.point[k], 0.0
            ratio, own = _kernel_sum(probe, width, model.alpha, row), width**2 * (j == k)
            for i in range(len(kernels)):
                bend = (columns[j, i] - x) * (columns[k, i] - y) - own
                total += beta[row, i] * kernels[i] * bend
            axes[j, k] = axes[k, j] = gradient[j] * gradient[k] - ratio - total / width**4
            row += 1
    if size > 2:
        found, vectors = np.linalg.eigh(axes)
        for j in range(size):
            values[j] = found[j]
            for k in range(size):
                axes[j, k] = vectors[k, j]
        return
    middle, half, between = (axes[0, 0] + axes[1, 1]) / 2, (axes[0, 0] - axes[1, 1]) / 2, axes[0, 1]
    radius = np.sqrt(half**2 + between**2) + 1e-150
    x, y = (half + radius, between) if half >= 0 else (between, radius - half)
    norm = np.sqrt(x * x + y * y)
    values[0], values[1] = middle - radius, middle + radius
    axes[0, 0], axes[0, 1], axes[1, 0], axes[1, 1] = -y / norm, x / norm, x / norm, y / norm


@kernel
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for j in range(len(left)):
        total += left[j] * right[j]
    return total


@kernel
def _project(axes: Array, ridge_dim: int, vector: Array) -> None:
    """Apply L: take out of ``vector`` what runs along the ridge."""
    for k in range(ridge_dim):
        along = _dot(axes[k], vector)
        for j in range(len(vector)):
            vector[j] -= along * axes[k, j]


@kernel
def _gradient_ascent(
    model: Ratios, probe: _Probe, old: Array, direction: Array, first_sum: float, new: Array
) -> float:
    """Put in ``new`` the step along ``direction`` with the largest path integral; return that."""
    size = len(old)
    length = model.widths[:size].mean() / (np.sqrt(_dot(direction, direction)) + 1e-300)
    best, best_length = 0.0, 0.0
    for _ in range(_FALLBACK_LENGTHS):
        for j in range(size):
            new[j] = old[j] + length * direction[j]
        _place(probe, old)
        gain = _path_integral(model, probe, new, first_sum)
        if gain > best:
            best, best_length = gain, length
        length /= 2
    for j in range(size):
        new[j] = old[j] + best_length * direction[j]
    _place(probe, new)
    return best


@kernel
def _settle(model: Ratios, probe: _Probe, point: Array, ridge_dim: int, work: Array) -> float:
    """Finish with Newton steps until ``L g = 0``; return the ridge's thickness, or 0 if none.

    The paper stops at ``L m = 0``, which is not the same where the columns' step sizes differ.
    """
    size = len(point)
    gradient, step, values, axes = work[0], work[1], work[2], work[4:]
    longest, previous, damping = 0.25 * model.widths[:size].mean(), np.inf, 1.0
    for _ in range(_SETTLING_STEPS):
        _gradient(model, probe, gradient, step)
        _local_axes(model, probe, gradient, values, axes)
        if not values[ridge_dim] > 0:
            break
        step[:] = 0.0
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
        _place(probe, point)
    return 0.0


@kernel
def _iterate(
    model: Ratios,
    probe: _Probe,
    farthest: float,
    ridge_dim: int,
    by_coordinate: bool,
    max_iter: int,
    settle: bool,
    out: Ascent,
) -> None:
    size = out.ends.shape[1]
    work, widths, beta = np.empty((4 + size, size)), model.widths, model.beta
    gradient, shift, values, new, axes = work[0], work[1], work[2], work[3], work[4:]
    tolerance, widest = (_STEP_TOLERANCE * widths[:size].mean()) ** 2, widths[:size].max()
    for row in range(len(out.ends)):
        old = out.ends[row]
        probe.distances[:] = 0.0
        _place(probe, old)
        if not probe.distances.min() <= farthest * widest**2:
            out.status[row] = _OUT_OF_REACH
            continue
        for turn in range(max_iter):
            first_sum, gain, stable = 0.0, 0.0, True
            if by_coordinate:
                for j in range(size):
                    before, _, moved, clear = _column(probe, widths[j], beta, j)
                    new[j] = old[j] + moved
                    _move(probe, j, new[j])
                    gain += _kernel_sum(probe, widths[j], beta, j) - before
                    stable &= clear
            else:
                first_sum, stable = _gradient(model, probe, gradient, shift)
                if ridge_dim:
                    _local_axes(model, probe, gradient, values, axes)
                    _project(axes, ridge_dim, shift)
                for j in range(size):
                    new[j] = old[j] + shift[j]
                gain = _path_integral(model, probe, new, first_sum)
            if not (gain >= 0 and stable):
                if by_coordinate:
                    _place(probe, old)
                    first_sum, _ = _gradient(model, probe, gradient, shift)
                _project(axes, ridge_dim, gradient)
                gain = _gradient_ascent(model, probe, old, gradient, first_sum, new)
            length = 0.0
            for j in range(size):
                length += (new[j] - old[j]) ** 2
                old[j] = new[j]
            out.steps[row] = turn + 1
            if length < tolerance or gain < _GAIN_TOLERANCE:
                out.status[row] = _CONVERGED
                break
        if out.status[row] != _CONVERGED:
            continue
        if ridge_dim and settle:
            out.thickness[row] = _settle(model, probe, old, ridge_dim, work)
            out.status[row] = _CONVERGED if out.thickness[row] else _NOT_ON_RIDGE
        # A point that has walked off to where the kernels vanish has stalled, not arrived.
        if not probe.distances.min() <= farthest * widest**2:
            out.status[row] = _OUT_OF_REACH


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
    # Copies of a centre with no weight fill the last vector, which a scalar loop would finish.
    padding = (0, -len(model.centers) % 8)
    columns = plain(np.pad(model.centers.T, ((0, 0), padding), mode="edge"))
    alpha, beta = (plain(np.pad(part, ((0, 0), padding))) for part in (model.alpha, model.beta))
    size, count = columns.shape
    probe = _Probe(columns, np.zeros(size), np.zeros(count), np.zeros(count), np.zeros(1))
    status = np.full(len(points), _OUT_OF_ITERATIONS, np.int8)
    out = Ascent(
        plain(points.copy()), status, np.zeros(len(points), np.int32), np.zeros(len(points))
    )
    model = plain_parts(model._replace(alpha=alpha, beta=beta))
    settings = int(ridge_dim), bool(by_coordinate), int(max_iter), bool(settle)
    _iterate(model, probe, float(reach.farthest_start), *settings, out)
    return out
