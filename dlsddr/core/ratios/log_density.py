"""A sum of Gaussian kernels, as the least-squares correction to the log density of a base.

Its gradient corrects the first-order ratio, and its Hessian the second. One set of coefficients
serves every derivative, so the field has no curl.
"""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import LANES, Array, compiled, exp
from dlsddr.core.lanes import Lanes, add_scaled, lanes_in, tiles_of

#: Kernels are exactly zero beyond this squared distance in widths (7.5 widths, a value of 7e-13),
#: so skipping them does not make a point's answer depend on the points beside it.
CUTOFF = 56.0
# Where all kernels together are lower than this, their stiffness fades.
_LEAST_SUPPORT = 1e-3


class KernelSum(NamedTuple):
    """``sum_i coefficients[i] exp(-|P x - centers[i]|^2 / (2 widths[i]^2))``."""

    projection: Array  # (M, D) P, onto the directions that the kernels see
    centers: Array  # (b, M)
    widths: Array  # (b,)
    coefficients: Array  # (b,) theta


def no_kernels(n_features: int) -> KernelSum:
    return KernelSum(np.zeros((0, n_features)), np.zeros((0, 0)), np.zeros(0), np.zeros(0))


@compiled
def add_kernels(model: KernelSum, lanes: Lanes, count: int, order: int) -> None:
    """Add the kernels at the first ``count`` points, with derivatives up to ``order``."""
    projection, size = model.projection, len(model.projection)
    vectors, curvature = np.empty((4, size, LANES)), np.empty((size, size, LANES))
    seen, offsets, slope, turned = vectors[0], vectors[1], vectors[2], vectors[3]
    scalars, low, high = np.empty((5, LANES)), np.empty(size), np.empty(size)
    support, sharpness, trace = scalars[0], scalars[1], scalars[2]
    value, scaled = scalars[3], scalars[4]
    for t in range(tiles_of(count)):
        n, height, remoteness = lanes_in(t, count), lanes.values[t, 0], lanes.values[t, 2]
        points, gradient = lanes.points[t], lanes.gradient[t]
        stiffness, hessian = lanes.stiffness[t], lanes.hessian[t]
        for a in range(size):
            seen[a], low[a], high[a] = 0.0, np.inf, -np.inf
            for b in range(len(points)):
                add_scaled(seen[a], model.projection[a, b], points[b], n)
            for i in range(n):
                low[a], high[a] = min(low[a], seen[a, i]), max(high[a], seen[a, i])
        slope[:] = 0.0
        curvature[:] = 0.0
        scalars[:] = 0.0
        for c in range(len(model.widths)):
            inverse, gap = 1 / model.widths[c] ** 2, 0.0
            for a in range(size):
                gap += max(low[a] - model.centers[c, a], model.centers[c, a] - high[a], 0.0) ** 2
            if gap * inverse >= CUTOFF:
                continue
            for a in range(size):
                center, kept = model.centers[c, a], 1.0 if a else 0.0
                for i in range(n):
                    offset = center - seen[a, i]
                    offsets[a, i] = offset
                    value[i] = kept * value[i] + offset * offset
            for i in range(n):
                distance = value[i] * inverse
                remoteness[i] = distance if distance < remoteness[i] else remoteness[i]
                value[i] = exp(-0.5 * distance) if distance < CUTOFF else 0.0
            coefficient = model.coefficients[c]
            for i in range(n):
                support[i] += value[i]
                sharpness[i] += inverse * value[i]
            for i in range(n):
                height[i] += coefficient * value[i]
                value[i] *= coefficient * inverse
                trace[i] += value[i]
            for a in range(size):
                for i in range(n):
                    term = value[i] * offsets[a, i]
                    slope[a, i] += term
                    scaled[i] = term * inverse
                for b in range(a + 1 if order > 1 else 0):
                    for i in range(n):
                        curvature[a, b, i] += scaled[i] * offsets[b, i]
        for i in range(n):
            sharpness[i] /= support[i] + _LEAST_SUPPORT
        for a in range(size):
            add_scaled(curvature[a, a], -1.0, trace, n)
        # Back from the subspace to the columns.
        for a in range(projection.shape[1] if order else 0):
            for p in range(len(projection)):
                add_scaled(gradient[a], projection[p, a], slope[p], n)
                turned[p] = 0.0
                for q in range(len(projection) if order > 1 else 0):
                    add_scaled(turned[p], projection[q, a], curvature[max(p, q), min(p, q)], n)
            for b in range(a + 1):
                overlap = 0.0
                for p in range(len(projection)):
                    overlap += projection[p, a] * projection[p, b]
                    if order > 1:
                        add_scaled(hessian[a, b], projection[p, b], turned[p], n)
                add_scaled(stiffness[a, b], overlap, sharpness, n)
