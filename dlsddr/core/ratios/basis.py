"""The bases in which ratios are fitted, and the sums over rows that the fit needs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import eval_hermitenorm

from dlsddr.core.jit import Array
from dlsddr.core.lanes import locality_order
from dlsddr.core.ratios.log_density import CUTOFF

_TILE = 512


class Rows(NamedTuple):
    """What a basis is fitted to."""

    points: Array  # (n, D)
    weights: Array  # (n,)
    offsets: Array  # (n,) or (n, D): the part of the ratio that the base already explains

    def take(self, which: Array | slice) -> "Rows":
        return Rows(self.points[which], self.weights[which], self.offsets[which])

    def tiles(self) -> list["Rows"]:
        return [self.take(slice(at, at + _TILE)) for at in range(0, len(self.points), _TILE)]


class Moments(NamedTuple):
    """Sums over rows. The loss of coefficients t is ``(t' gram t - 2 t' target) / weight``."""

    gram: Array  # (p, p) n G
    target: Array  # (p,) (-1)^|j| n h, less the products with the offsets
    weight: float


def add_moments(*parts: Moments) -> Moments:
    gram, target, weight = (sum(field[1:], field[0]) for field in zip(*parts, strict=True))
    return Moments(gram, target, weight)


def _gaussian(distances: Array) -> Array:
    """Return the kernel at squared distances in widths; the floor avoids slow subnormals."""
    return np.exp(-0.5 * np.minimum(distances, 300.0))


@dataclass(frozen=True)
class DerivativeBasis:
    """The paper's basis psi for one derivative: kernels, then that derivative of the kernels."""

    centers: Array  # (b, D)
    width: float
    index: tuple[int, ...]
    with_kernels: bool = True
    gain: float = 1.0  # factor on the derivatives, which sets what the penalty charges for them
    center_folds: Array | None = None  # (b,) where centres are rows, the folds of those rows

    def functions(self, points: Array) -> tuple[Array, Array]:
        """Return psi and its derivative at ``points``, each (n, p)."""
        kernels = _gaussian(cdist(points, self.centers, "sqeuclidean") / self.width**2)
        once, twice = kernels, kernels
        for axis, order in enumerate(self.index):
            if order:
                scaled = ((self.centers[:, axis] - points[:, axis, None]) / self.width).clip(
                    -20, 20
                )
                once = once * _hermite(order, scaled) / self.width**order
                twice = twice * _hermite(2 * order, scaled) / self.width ** (2 * order)
        if not self.with_kernels:
            return self.gain * once, self.gain * twice
        return np.hstack([kernels, self.gain * once]), np.hstack([once, self.gain * twice])

    def moments(self, rows: Rows) -> Moments:
        size = len(self.centers) * (2 if self.with_kernels else 1)
        gram, target = np.zeros((size, size)), np.zeros(size)
        for points, weights, offsets in rows.tiles():
            values, slopes = self.functions(points)
            target += (-1) ** sum(self.index) * weights @ slopes - (weights * offsets) @ values
            values *= np.sqrt(weights)[:, None]
            gram += values.T @ values
        return Moments(gram, target, rows.weights.sum())

    def usable_without(self, fold: int) -> Array | slice:
        """Select the functions that may be used while ``fold`` is held out.

        A held-out row that sits exactly on a centre rewards ever narrower kernels.
        """
        if self.center_folds is None:
            return slice(None)
        return np.tile(self.center_folds != fold, 2 if self.with_kernels else 1)

    def unpack(self, coefficients: Array) -> tuple[Array, Array]:
        """Return alpha and beta, the factors on the plain kernels and their plain derivatives."""
        count = len(self.centers)
        alpha = coefficients[:count] if self.with_kernels else np.zeros(count)
        return alpha, self.gain * coefficients[-count:]


def _hermite(order: int, values: Array) -> Array:
    if order <= 2:  # SciPy's general routine is ten times slower
        return values if order == 1 else values * values - 1
    return eval_hermitenorm(order, values)


@dataclass(frozen=True)
class GradientBasis:
    """The first derivatives of the kernels along every axis at once, with shared coefficients.

    Each kernel is multiplied by its width, so that one penalty suits narrow and wide ones.
    """

    centers: Array  # (b, M)
    widths: Array  # (b,)

    @property
    def width(self) -> float:
        return float(np.median(self.widths))

    def moments(self, rows: Rows) -> Moments:
        count, size = self.centers.shape
        crossed, plain, target = np.zeros((count, count)), np.zeros((count, count)), np.zeros(count)
        origin = self.centers.mean(axis=0)
        if count > 200:
            rows = rows.take(locality_order((rows.points - origin) / (self.centers.std() or 1.0)))
        for points, weights, offsets in rows.tiles():
            gaps = self.centers - self.centers.clip(points.min(axis=0), points.max(axis=0))
            near = np.flatnonzero((gaps**2).sum(axis=1) < CUTOFF * self.widths**2)
            centers, widths = self.centers[near], self.widths[near]
            distances = cdist(points, centers, "sqeuclidean")
            scaled = distances / widths**2
            kernels = _gaussian(scaled) * (scaled < CUTOFF) / widths
            along = offsets @ centers.T - np.einsum("na,na->n", offsets, points)[:, None]
            target[near] += weights @ (kernels * (size - scaled - along))
            kernels *= np.sqrt(weights)[:, None]
            crossed[np.ix_(near, near)] += kernels.T @ (kernels * distances)
            plain[np.ix_(near, near)] += kernels.T @ kernels
        # (a - x).(b - x) follows from three distances, so the cost does not grow with M.
        apart = cdist(self.centers, self.centers, "sqeuclidean")
        return Moments((crossed + crossed.T - apart * plain) / 2, target, rows.weights.sum())

    def usable_without(self, fold: int) -> slice:
        return slice(None)


Basis = DerivativeBasis | GradientBasis
