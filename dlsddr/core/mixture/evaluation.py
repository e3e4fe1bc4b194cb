"""The log density of a mixture, and its derivatives."""

import numpy as np

from dlsddr.core.jit import LANES, compiled, exp, log
from dlsddr.core.lanes import Lanes, lanes_in, tiles_of
from dlsddr.core.mixture.student import Mixture, log_component, squared_distances

# A component that gives less than this adds nothing in double precision's last digits.
_NEGLIGIBLE_LOG_SHARE = -30.0


@compiled
def evaluate_mixture(base: Mixture, lanes: Lanes, count: int, order: int, is_lean: bool) -> None:
    """Evaluate the first ``count`` points, with derivatives up to ``order``.

    The stiffness comes with the first order, unless it ``is_lean``.
    """
    (n_components, size), dof = base.means.shape, base.dof
    distances, shares = np.empty((n_components, LANES)), np.empty((n_components, LANES))
    offsets, slopes, work = (
        np.empty((size + 1, LANES)),
        np.empty((size, LANES)),
        np.empty((4, LANES)),
    )
    total, pull, bend, scaled = work[0], work[1], work[2], work[3]
    for t in range(tiles_of(count)):
        n, points, height = lanes_in(t, count), lanes.points[t], lanes.values[t, 1]
        gradient, stiffness, hessian = lanes.gradient[t], lanes.stiffness[t], lanes.hessian[t]
        for i in range(n):
            height[i], total[i] = -np.inf, 0.0
        for a in range(size if order else 0):
            for i in range(n):
                gradient[a, i] = 0.0
            for b in range(0 if is_lean else a + 1):
                for i in range(n):
                    stiffness[a, b, i] = hessian[a, b, i] = 0.0
        for k in range(n_components):
            squared_distances(points, base.means[k], base.whiteners[k], n, offsets, distances[k])
            log_component(distances[k], base.log_peaks[k], dof, size, n, shares[k], height)
        for k in range(n_components):
            present = 0.0
            for i in range(n):
                below = shares[k, i] - height[i]
                shares[k, i] = exp(below) if below > _NEGLIGIBLE_LOG_SHARE else 0.0
                total[i] += shares[k, i]
                present += shares[k, i]
            if present == 0 or not order:
                continue
            for i in range(n):
                weight = (dof + size) / (dof + distances[k, i])
                pull[i] = shares[k, i] * weight
                bend[i] = pull[i] * weight * (1 + 2 / (dof + size))
            whitener = base.whiteners[k]
            for a in range(size):
                center = base.means[k, a]
                for i in range(n):
                    offsets[a, i] = center - points[a, i]
                    slopes[a, i] = 0.0
            for a in range(size):
                for b in range(size):
                    precision = 0.0
                    for c in range(max(a, b), size):
                        precision += whitener[c, a] * whitener[c, b]
                    for i in range(n):
                        slopes[a, i] += precision * offsets[b, i]
                    if b <= a and not is_lean:
                        for i in range(n):
                            stiffness[a, b, i] += precision * pull[i]
                for i in range(n):
                    gradient[a, i] += pull[i] * slopes[a, i]
                    scaled[i] = bend[i] * slopes[a, i]
                for b in range(a + 1 if order > 1 else 0):
                    for i in range(n):
                        hessian[a, b, i] += scaled[i] * slopes[b, i]
        for i in range(n):
            height[i] += log(total[i])
            total[i] = 1 / total[i]
            lanes.values[t, 0, i] = height[i]
        for a in range(size if order else 0):
            for i in range(n):
                gradient[a, i] *= total[i]
            for b in range(0 if is_lean else a + 1):
                for i in range(n):
                    stiffness[a, b, i] *= total[i]
                for i in range(n if order > 1 else 0):
                    outer = gradient[a, i] * gradient[b, i]
                    hessian[a, b, i] = hessian[a, b, i] * total[i] - stiffness[a, b, i] - outer
