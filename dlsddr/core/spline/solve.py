"""Solve the paper's least-squares problem on one level.

With c the coefficients of the whole log density, and c0 those of its anchor, minimise

    c' G c - 2 h' c  +  sum of a (c - c0)^2  +  sum of mu |grad laplacian c|^2

over the free nodes. G and h are sums here, not means. The last term takes differences of
coefficients, as P-splines do (Eilers and Marx), and costs a Gaussian nothing.
"""

from functools import cache

import numpy as np

from dlsddr.core.jit import F32, Array, compiled_no_alloc
from dlsddr.core.spline.basis import REACHING, SIDE, grid, strides
from dlsddr.core.spline.bricks import Bricks
from dlsddr.core.spline.sums import Binned

# Set by trial on the gradient's error in `benchmarks.accuracy`.
# The anchor's pull for each row, and for each root of the rows. A row adds about 0.6 to G's
# diagonal. More keeps nearer to the counts, and less risks an erratic fit at a hard edge.
_ROW_PULL, _ROOT_PULL = 0.3, 5
# A solve ends once each free node has this much loss left to gain; its noise alone is about 1.
# Less, or more steps, only cost time.
_TOLERANCE, _MOST_STEPS = 1e-4, 60


def anchor_weights(counts: Array) -> Array:
    """Return a, from the rows under each B-spline.

    The anchor leads where rows are few, as the loss rewards an erratic fit there. Where they are
    many, it holds only what varies slowly.
    """
    return _ROW_PULL * counts + _ROOT_PULL * np.sqrt(counts + 0.5)


@cache
def _inner_nodes(size: int) -> Array:
    """Mark the nodes of a brick from which it takes differences; each node is so in one brick."""
    nodes = grid(REACHING, size)
    return np.asarray(((nodes >= 1) & (nodes <= SIDE)).all(axis=1), F32)


def solve_level(
    bricks: Bricks, rows: Binned, anchor: Array, pulls: Array, roughness: Array
) -> Array:
    """Return c - c0 on the nodes, by conjugate gradients with Jacobi's preconditioner.

    ``anchor`` (B, 7 ** D) is c0. ``pulls`` is a, and ``roughness`` is mu, which is zero on the
    nodes that are not free.
    """
    size, is_free, weights = bricks.size, (roughness > 0).astype(F32), bricks.gather(roughness)
    inner, steps = _inner_nodes(size), strides(REACHING, size)
    work = np.zeros((3, REACHING**size), F32)

    def multiply(some: slice, cubes: Array) -> Array:
        sums = rows.slab(some).gram_times(cubes)
        _add_roughness(cubes, weights[some], inner, steps, sums, work)
        return sums

    stencil = 2 * size * ((2 * size + 1) ** 2 + 2 * size - 1)  # the sum of its squares
    diagonal = bricks.add_up(lambda some: rows.slab(some).gram_diagonal())
    inverse = 1 / (diagonal + pulls + F32(stencil) * roughness)
    residual = bricks.add_up(lambda some: rows.slab(some).target() - multiply(some, anchor[some]))
    residual *= is_free
    solution, direction = np.zeros(bricks.length, F32), residual * inverse
    energy, enough = float(residual @ direction), _TOLERANCE * is_free.sum()
    for _ in range(_MOST_STEPS):
        if not energy > enough:
            break
        product = is_free * bricks.apply(multiply, direction) + pulls * direction
        length = F32(energy / float(direction @ product))
        solution += length * direction
        residual -= length * product
        scaled, before = residual * inverse, energy
        energy = float(residual @ scaled)
        direction = scaled + F32(energy / before) * direction
    return solution


@compiled_no_alloc
def _add_roughness(
    cubes: Array, weights: Array, inner: Array, steps: Array, sums: Array, work: Array
) -> None:
    """Add the penalty's matrix times ``cubes`` to ``sums``. Loops are flat, so they vectorise."""
    rim = np.uint64(len(inner) // (REACHING - 1))  # the sum of the steps
    last = np.uint64(len(inner)) - rim
    laplacian, flows, back = work[0], work[1], work[2]
    for b in range(len(cubes)):
        cube, weight, out = cubes[b], weights[b], sums[b]
        for j in range(len(inner)):
            laplacian[j] = back[j] = 0
        for axis in range(len(steps)):
            step = np.uint64(steps[axis])
            for j in range(rim, last):
                laplacian[j] += (cube[j + step] - cube[j]) + (cube[j - step] - cube[j])
        for axis in range(len(steps)):
            step = np.uint64(steps[axis])
            for j in range(rim, last):
                both = F32(0.5) * inner[j] * (weight[j] + weight[j + step])
                flows[j] = both * (laplacian[j + step] - laplacian[j])
            for j in range(rim, last):
                back[j] += flows[j - step] - flows[j]
        for axis in range(len(steps)):
            step = np.uint64(steps[axis])
            for j in range(rim, last):
                out[j] -= back[j] + back[j]
            for j in range(rim, last):
                out[j - step] += back[j]
            for j in range(rim, last):
                out[j + step] += back[j]
