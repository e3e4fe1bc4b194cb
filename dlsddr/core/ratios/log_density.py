"""The default model: a log density that is a base mixture plus a sum of Gaussian kernels.

Its gradient is the first-order ratio, and its Hessian is the second-order ratio less the outer
product of the first. One set of coefficients serves every derivative, so the field has no curl.
"""

from typing import NamedTuple, Protocol

import numpy as np

from dlsddr.core.jit import LANES, Array, exp, inner, kernel, lean, log, plain_parts
from dlsddr.core.mixture.student import Mixture, log_kernel, squared_distances
from dlsddr.core.ratios.centers import locality_order
from dlsddr.core.sample.geometry import correct_areas

#: Kernels are exactly zero beyond this squared distance in widths (7.5 widths, a value of 7e-13),
#: so skipping them does not make a point's answer depend on the points beside it.
CUTOFF = 56.0
_NEGLIGIBLE_LOG_SHARE = -30.0


class LogDensity(NamedTuple):
    """``log base(x) + sum_i coefficients[i] exp(-|P x - centers[i]|^2 / (2 widths[i]^2))``."""

    base: Mixture
    projection: Array  # (M, D) P, onto the directions that the kernels see
    centers: Array  # (b, M)
    widths: Array  # (b,)
    coefficients: Array  # (b,) theta
    curvature: float = 0.0  # of its `Space`

    def lanes(self) -> "Lanes":
        return make_lanes(*self.base.means.shape[::-1])

    def evaluate(self, lanes: "Lanes", n: int, order: int) -> None:
        evaluate(self, lanes, n, order)

    def order(self, points: Array) -> Array | slice:
        """With neighbours side by side, a batch of lanes skips most of a big model."""
        if len(self.widths) <= 200 and len(self.base.means) <= 32:
            return slice(None)
        return locality_order(points @ self.projection[:2].T if len(self.projection) else points)


def bare(base: Mixture, curvature: float = 0.0) -> LogDensity:
    """Return the model with no kernels on top of ``base``."""
    n_features = base.means.shape[1]
    return LogDensity(
        base, np.zeros((0, n_features)), np.zeros((0, 0)), np.zeros(0), np.zeros(0), curvature
    )


class Lanes(NamedTuple):
    """Points side by side, what `evaluate` finds at them, and its scratch space."""

    points: Array  # (D, lanes)
    height: Array  # (lanes,) log density, up to a constant
    base_height: Array  # (lanes,)
    remoteness: Array  # (lanes,) squared distance to the nearest centre, in its widths
    gradient: Array  # (D, lanes)
    stiffness: Array  # (D, D, lanes) lower triangle of the local inverse squared length scale
    hessian: Array  # (D, D, lanes) lower triangle
    distances: Array
    shares: Array
    vectors: Array
    matrices: Array
    scalars: Array


class Density(Protocol):
    """A named tuple that compiled code can evaluate, as `core.ascent.mean_shift` does."""

    def lanes(self) -> Lanes: ...

    def evaluate(self, lanes: Lanes, n: int, order: int) -> None: ...

    def order(self, points: Array) -> Array | slice:
        """Return the order in which ``points`` are quickest to evaluate."""


def make_lanes(size: int, n_kernels: int) -> Lanes:
    shapes = [(size,), (), (), (), (size,), (size, size), (size, size)]
    scratch = [(n_kernels,), (n_kernels,), (3, size + 1), (2, size, size), (5,)]
    return Lanes(*(np.zeros((*shape, LANES)) for shape in shapes + scratch))


@lean
def add_scaled(out: Array, factor: float, values: Array, n: int) -> None:
    for i in range(n):
        out[i] += factor * values[i]


@lean
def add_product(out: Array, left: Array, right: Array, n: int) -> None:
    for i in range(n):
        out[i] += left[i] * right[i]


@lean
def _evaluate_base(base: Mixture, lanes: Lanes, n: int, order: int) -> None:
    n_kernels, size = base.means.shape
    dof, height, shares = base.dof, lanes.base_height, lanes.shares
    gradient, stiffness, hessian = lanes.gradient, lanes.stiffness, lanes.hessian
    offsets, white, slopes = lanes.vectors[0], lanes.vectors[1], lanes.vectors[2]
    total, pull, bend, scaled = lanes.scalars[0], lanes.scalars[1], lanes.scalars[2], offsets[size]
    height[:] = -np.inf
    total[:] = 0.0
    for a in range(size if order else 0):
        for i in range(n):
            gradient[a, i] = 0.0
        for b in range(a + 1):
            for i in range(n):
                stiffness[a, b, i] = hessian[a, b, i] = 0.0
    for k in range(n_kernels):
        distances = lanes.distances[k]
        squared_distances(lanes.points, base.means[k], base.whiteners[k], n, offsets, distances)
        log_kernel(distances, base.log_peaks[k], dof, size, n, shares[k], height)
    for k in range(n_kernels):
        present = 0.0
        for i in range(n):
            below = shares[k, i] - height[i]
            shares[k, i] = exp(below) if below > _NEGLIGIBLE_LOG_SHARE else 0.0
            total[i] += shares[k, i]
            present += shares[k, i]
        if present == 0 or not order:
            continue
        for i in range(n):
            weight = (dof + size) / (dof + lanes.distances[k, i])
            pull[i] = shares[k, i] * weight
            bend[i] = pull[i] * weight * (1 + 2 / (dof + size))
        whitener = base.whiteners[k]
        for a in range(size):
            center = base.means[k, a]
            for i in range(n):
                white[a, i] = center - lanes.points[a, i]
                slopes[a, i] = 0.0
        for a in range(size):
            for b in range(size):
                precision = 0.0
                for c in range(max(a, b), size):
                    precision += whitener[c, a] * whitener[c, b]
                for i in range(n):
                    slopes[a, i] += precision * white[b, i]
                if b <= a:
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
    for a in range(size if order else 0):
        for i in range(n):
            gradient[a, i] *= total[i]
        for b in range(a + 1):
            for i in range(n):
                stiffness[a, b, i] *= total[i]
            for i in range(n if order > 1 else 0):
                outer = gradient[a, i] * gradient[b, i]
                hessian[a, b, i] = hessian[a, b, i] * total[i] - stiffness[a, b, i] - outer


@inner
def _sum_kernels(model: LogDensity, lanes: Lanes, n: int, order: int) -> None:
    """Sum the kernels in the subspace's coordinates, leaving the sums in the scratch space."""
    size = len(model.projection)
    seen, offsets, slope = lanes.vectors[0], lanes.vectors[1], lanes.vectors[2]
    curvature, height, remoteness = lanes.matrices[0], lanes.height, lanes.remoteness
    support, sharpness, trace = lanes.scalars[0], lanes.scalars[1], lanes.scalars[2]
    value, scaled = lanes.scalars[3], lanes.scalars[4]
    low, high = np.full(size, np.inf), np.full(size, -np.inf)
    for a in range(size):
        seen[a] = 0.0
        for b in range(len(lanes.points)):
            add_scaled(seen[a], model.projection[a, b], lanes.points[b], n)
        for i in range(n):
            low[a], high[a] = min(low[a], seen[a, i]), max(high[a], seen[a, i])
    slope[:] = 0.0
    curvature[:size, :size] = 0.0
    lanes.scalars[:] = 0.0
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
        sharpness[i] /= support[i] + 1e-3
    for a in range(size):
        add_scaled(curvature[a, a], -1.0, trace, n)


@kernel
def evaluate(model: LogDensity, lanes: Lanes, n: int, order: int) -> None:
    """Evaluate the model at the first ``n`` lanes, with derivatives up to ``order``."""
    _evaluate_base(model.base, lanes, n, order)
    for i in range(n):
        lanes.height[i] = lanes.base_height[i]
        lanes.remoteness[i] = CUTOFF
    correct_areas(model.curvature, lanes, n)
    if not len(model.widths):
        return
    _sum_kernels(model, lanes, n, order)
    projection, slope, sharpness = model.projection, lanes.vectors[2], lanes.scalars[1]
    curvature, turned = lanes.matrices[0], lanes.vectors[1]
    for a in range(projection.shape[1] if order else 0):
        for p in range(len(projection)):
            add_scaled(lanes.gradient[a], projection[p, a], slope[p], n)
            turned[p] = 0.0
            for q in range(len(projection) if order > 1 else 0):
                add_scaled(turned[p], projection[q, a], curvature[max(p, q), min(p, q)], n)
        for b in range(a + 1):
            overlap = 0.0
            for p in range(len(projection)):
                overlap += projection[p, a] * projection[p, b]
                if order > 1:
                    add_scaled(lanes.hessian[a, b], projection[p, b], turned[p], n)
            add_scaled(lanes.stiffness[a, b], overlap, sharpness, n)


def derivatives(model: Density, points: Array, *names: str) -> list[Array]:
    """Return the named fields of `Lanes` at ``points`` (n, D), with the points' axis first."""
    model, lanes = plain_parts(model), model.lanes()
    order = 2 if "hessian" in names else int(not {"gradient", "stiffness"}.isdisjoint(names))
    results = [np.empty((len(points), *getattr(lanes, name).shape[:-1])) for name in names]
    for start in range(0, len(points), LANES):
        batch = points[start : start + LANES]
        lanes.points[:, : len(batch)] = batch.T
        model.evaluate(lanes, len(batch), order)
        for name, result in zip(names, results, strict=True):
            result[start : start + LANES].T[:] = getattr(lanes, name)[..., : len(batch)]
    # Transposing has turned the matrices' lower triangles into upper ones.
    return [np.triu(r) + np.triu(r, 1).transpose(0, 2, 1) if r.ndim == 3 else r for r in results]
