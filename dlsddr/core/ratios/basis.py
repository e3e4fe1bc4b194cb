"""The bases in which ratios are fitted, and the sums over rows that the fit needs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import eval_hermitenorm

from dlsddr.core.jit import Array, compiled, exp, plain
from dlsddr.core.lanes import locality_order
from dlsddr.core.ratios.log_density import CUTOFF

# The rows in a tile that stays in the cache, and the kernels from which most miss such a tile.
_TILE, _MANY_KERNELS = 512, 200
# In widths. Further off, a kernel would be a slow subnormal number.
_FARTHEST = 17.5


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
    """Return the kernel at squared distances in widths."""
    return np.exp(-0.5 * np.minimum(distances, _FARTHEST**2))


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
                offsets = self.centers[:, axis] - points[:, axis, None]
                scaled = (offsets / self.width).clip(-_FARTHEST, _FARTHEST)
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
        count, origin = len(self.centers), self.centers.mean(axis=0)
        (crossed, squares), target = np.zeros((2, count, count)), np.zeros(count)
        near = np.arange(count)
        if is_large := count > _MANY_KERNELS:
            rows = rows.take(locality_order((rows.points - origin) / (self.centers.std() or 1.0)))
        for points, weights, offsets in rows.tiles():
            columns = plain(points.T)
            if is_large:
                gaps = self.centers - self.centers.clip(columns.min(axis=1), columns.max(axis=1))
                near = np.flatnonzero((gaps**2).sum(axis=1) < CUTOFF * self.widths**2)
            tile = columns, np.sqrt(weights, dtype=float), plain(offsets.T)
            terms, own = _tile_terms(*tile, self.centers[near], self.widths[near])
            block = np.ix_(near, near) if len(near) < count else slice(None)
            products = terms @ terms[: len(near)].T  # one is faster than two, though of more terms
            target[near] += own
            squares[block] += products[: len(near)]
            crossed[block] += products[len(near) :]
        # (a - x).(b - x) follows from three distances, so the cost does not grow with M.
        apart = cdist(self.centers, self.centers, "sqeuclidean")
        return Moments((crossed + crossed.T - apart * squares) / 2, target, rows.weights.sum())

    def usable_without(self, fold: int) -> slice:
        return slice(None)


@compiled
def _tile_terms(
    points: Array, roots: Array, offsets: Array, centers: Array, widths: Array
) -> tuple[Array, Array]:
    """Return (2 b, n) the kernels times the weights' ``roots``, then times squared distances.

    Also return h. ``points`` and ``offsets`` are (M, n).
    """
    (size, n), target = points.shape, np.zeros(len(widths))
    terms, along = np.zeros((2 * len(widths), n)), np.empty(n)
    kernels, stretched = terms[: len(widths)], terms[len(widths) :]
    for k in range(len(widths)):
        along[:], total, inverse = 0, 0.0, 1 / widths[k]
        for a in range(size):
            center = centers[k, a]
            for i in range(n):
                stretched[k, i] += (center - points[a, i]) ** 2
                along[i] += (center - points[a, i]) * offsets[a, i]
        for i in range(n):
            scaled = stretched[k, i] * inverse * inverse
            value = exp(-scaled / 2) * inverse * roots[i] * (scaled < CUTOFF)
            total += value * roots[i] * (size - scaled - along[i])
            kernels[k, i] = value
            stretched[k, i] *= value
        target[k] = total
    return terms, target


Basis = DerivativeBasis | GradientBasis
