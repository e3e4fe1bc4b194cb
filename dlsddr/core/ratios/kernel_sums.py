"""The paper's model: a separate kernel sum, with its own width, for each derivative."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, plain
from dlsddr.core.mixture.student import Mixture, mixture_ratio
from dlsddr.core.ratios.basis import DerivativeBasis
from dlsddr.core.sample.sampling import finite_rows
from dlsddr.core.sample.scaling import Scaler

# The rows that meet all kernels at once, and those of one call of a model. They bound the memory.
_BATCH, _CALL_ROWS = 1024, 8192


class Ratios(NamedTuple):
    """``r_j(x) = sum_i alpha[j, i] k(x, c_i) + beta[j, i] d_j k(x, c_i)`` for P derivatives j."""

    centers: Array  # (b, D)
    indices: Array  # (P, D) how often each column is differentiated
    widths: Array  # (P,)
    alpha: Array  # (P, b)
    beta: Array  # (P, b)

    def at(self, base: Mixture | None, points: Array) -> Array:
        """Return the ratios (n, P) at ``points``, on top of those of any ``base``."""
        values = evaluate_ratios(self, points)
        if base is not None:
            values += np.transpose([mixture_ratio(base, points, j) for j in self.indices])
        return values


def derivative_indices(n_features: int, order: int) -> list[tuple[int, ...]]:
    """List the multi-indices of the gradient (order 1) or of the Hessian's upper triangle."""
    unit = np.eye(n_features, dtype=int)
    rows = unit if order == 1 else unit[np.array(np.triu_indices(n_features))].sum(axis=0)
    return [tuple(row) for row in rows.tolist()]


def assemble(bases: list[DerivativeBasis], coefficients: list[Array]) -> Ratios:
    """Join the fits for several derivatives on the same centres."""
    parts = [basis.unpack(theta) for basis, theta in zip(bases, coefficients, strict=True)]
    alpha, beta = map(np.array, zip(*parts, strict=True))
    indices = np.array([basis.index for basis in bases], np.int64)
    return Ratios(plain(bases[0].centers), indices, plain([b.width for b in bases]), alpha, beta)


def evaluate_ratios(model: Ratios, points: Array) -> Array:
    """Return every ratio at ``points`` (n, D), as (n, P)."""
    values = np.zeros((len(points), len(model.widths)))
    for j, (index, width) in enumerate(zip(model.indices, model.widths, strict=True)):
        basis = DerivativeBasis(model.centers, width, tuple(index))
        coefficients = np.r_[model.alpha[j], model.beta[j]]
        for start in range(0, len(points) if coefficients.any() else 0, _BATCH):
            batch = slice(start, start + _BATCH)
            values[batch, j] = basis.functions(points[batch])[0] @ coefficients
    return values


def ratios_of_block(
    scaler: Scaler, ratios: Callable[[Array], Array], indices: Array, n_axes: int, block: Array
) -> dict[str, Array]:
    """Return the ``ratio`` at each row, in the input's units, with ``n_axes`` feature axes.

    ``ratios`` gives those of the ``indices`` (P, D) at working points, as (n, P).
    """
    values = np.full((len(block), len(indices)), np.nan)
    usable = np.flatnonzero(finite_rows(block))
    for start in range(0, len(usable), _CALL_ROWS):
        rows = usable[start : start + _CALL_ROWS]
        values[rows] = ratios(scaler.enter(block[rows]))
    values /= np.prod(scaler.scales**indices, axis=1)
    if n_axes < 2:
        return {"ratio": values if n_axes else values[:, 0]}
    matrices = np.empty((len(block), block.shape[1], block.shape[1]))
    upper, right = np.triu_indices(block.shape[1])
    matrices[:, upper, right] = matrices[:, right, upper] = values
    return {"ratio": matrices}
