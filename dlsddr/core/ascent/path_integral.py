"""The paper's model at one point: its gradient, its path integral, and its local axes.

The model's first D rows are the gradient; for ridges the Hessian's upper triangle follows.
Inner loops run over the centres, in single precision: the scaler has centred the points, and the
paper's widths are never far below their spread.
"""

from typing import Any, NamedTuple

import numpy as np

from dlsddr.core.jit import F32, Array, compiled, inlined, plain, split_exp2
from dlsddr.core.ratios.kernel_sums import Ratios

# f_j is "close to zero" below this share of the sum of its terms' sizes.
_CANCELLATION = 1e-6
_HALF_LOG2_E = 0.5 / np.log(2)
# The values of single precision in one vector instruction.
_VECTOR = 8


class Path(NamedTuple):
    """A model, and a point as its centres see it."""

    widths: Array  # (P,)
    alpha: Array  # (P, b)
    beta: Array  # (P, b)
    offsets: Array  # (2 D, b) the centres less the point; then the centres
    distances: Array  # (b,) squared


def make_path(model: Ratios) -> Path:
    # Copies of a centre with no weight fill the last vector, which a scalar loop would finish.
    padding = (0, 0), (0, -len(model.centers) % _VECTOR)
    columns = np.pad(model.centers.T, padding, mode="edge")
    parts = np.pad(model.alpha, padding), np.pad(model.beta, padding), np.vstack([columns] * 2)
    alpha, beta, offsets = (plain(part, F32) for part in parts)
    return Path(plain(model.widths), alpha, beta, offsets, np.zeros(columns.shape[1], F32))


@inlined
def place(path: Path, point: Array) -> None:
    offsets, distances, size = path.offsets, path.distances, len(point)
    for i in range(len(distances)):
        distances[i] = 0
    for j in range(size):
        here = F32(point[j])
        for i in range(len(distances)):
            offsets[j, i] = offsets[size + j, i] - here
        for i in range(len(distances)):
            distances[i] += offsets[j, i] * offsets[j, i]


@inlined
def column(path: Path, j: int) -> tuple[Any, Any, Any]:
    """Return g_j, the shift m_j, and whether their denominator f_j is clear of zero."""
    offsets, distances, beta, width = path.offsets, path.distances, path.beta, path.widths[j]
    rate, total, pull, size = F32(-_HALF_LOG2_E / width**2), F32(0), F32(0), F32(0)
    for i in range(len(distances)):
        scale, rest = split_exp2(rate * distances[i])
        term = beta[j, i] * (scale + scale * rest)
        total += term
        pull += term * offsets[j, i]
        size += abs(term)
    stable = abs(total) > _CANCELLATION * size
    return pull / width**2, pull / total if stable else 0.0, stable


@inlined
def leg(path: Path, j: int, shift: float) -> Any:
    """Move along column ``j``, and return the integral of g_j: the change in a sum of kernels.

    Only that column's offsets go stale, and a path takes each column once.
    """
    offsets, distances, beta = path.offsets, path.distances, path.beta
    rate, step, gain = F32(-_HALF_LOG2_E / path.widths[j] ** 2), F32(shift), F32(0)
    for i in range(len(distances)):
        change = step * (step - offsets[j, i] - offsets[j, i])
        before = distances[i]
        distances[i] = before + change
        # The larger value times the share lost: subtracting two kernels would cancel.
        scale, rest = split_exp2(rate * (before + change if change < 0 else before))
        kept, more = split_exp2(rate * abs(change))
        fall = (scale + scale * rest) * (more if kept == 1 else kept * more + kept - F32(1))
        gain += beta[j, i] * (-fall if change < 0 else fall)
    return gain


@compiled
def local_axes(path: Path, gradient: Array, values: Array, axes: Array) -> None:
    """Fill in the ascending eigenvalues of ``g g' - H``, and the eigenvectors as rows."""
    offsets, distances, alpha, beta = path.offsets, path.distances, path.alpha, path.beta
    size = row = len(gradient)
    for j in range(size):
        for k in range(j, size):
            inverse = F32(1 / path.widths[row] ** 2)
            rate, own, ratio = F32(-_HALF_LOG2_E * inverse), F32(j == k), F32(0)
            for i in range(len(distances)):
                scale, rest = split_exp2(rate * distances[i])
                bend = (offsets[j, i] * offsets[k, i] * inverse - own) * inverse
                ratio += (alpha[row, i] + beta[row, i] * bend) * (scale + scale * rest)
            axes[j, k] = axes[k, j] = gradient[j] * gradient[k] - ratio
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
