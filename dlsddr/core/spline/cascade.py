"""Fit a patch level by level, each a correction to those above (a cascadic multigrid)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import F32, Array
from dlsddr.core.sample.stream import Prepared
from dlsddr.core.spline.anchor import (
    Counts,
    Thresholds,
    expected_counts,
    prior_variances,
    scale_to_counts,
)
from dlsddr.core.spline.basis import REACHING, SIDE, grid, slabs, strides, subdivide
from dlsddr.core.spline.binning import bin_in_memory
from dlsddr.core.spline.bins import BIN_BITS, PLACE_BITS, Bins, descend
from dlsddr.core.spline.bricks import Bricks, distinct, positions_in
from dlsddr.core.spline.lattice import DEEPEST, Lattice
from dlsddr.core.spline.octree import FittedSpline, Layer, assemble
from dlsddr.core.spline.patches import (
    MOST_VALUES,
    Patch,
    Region,
    ample_bricks,
    brick_bins,
    near_own,
    root_patch,
    split_patch,
)
from dlsddr.core.spline.solve import anchor_weights, solve_level
from dlsddr.core.spline.sums import Binned

# Set by trial on `benchmarks.accuracy` and `benchmarks.scenes`. Lower thresholds show fainter
# structure, and more noise.
# That of the misfit is 2 log10(rows / this), as more rows make more tests, within these limits.
_THRESHOLD_ROWS, _THRESHOLD_LIMITS = 10, (3, 6)
# Its factor where there surely is structure; on a line, where a node has few neighbours; and for a
# spline that is sensitive.
_WITHIN_STRUCTURE, _ON_A_LINE, _SENSITIVE = 0.1, 2.5, 0.5
# That of a single node's deviance is this power of the rows: more than the log n of chance, as real
# rows are not independent.
_SPIKE_POWER = 0.25
# By columns, the fewest rows under a B-spline that is halved. Fewer follow thinner curves, at a
# cost in memory: a curve keeps half of its rows on each level, but a blob in three an eighth.
_FEWEST_ROWS = {1: 3.0, 2: 3.0, 3: 6.0}

# Limits of time, set on `benchmarks.scale`. A B-spline is halved with no misfit if it has the first
# share of all rows, held between the numbers that follow; but never with under the second share.
_CROWD_SHARE, _LEAST_CROWD_SHARE = 2**-14, 2**-18
_FEWEST_IN_CROWD, _MOST_IN_CROWD = {1: 32, 2: 16, 3: 32}, 2048


class Plan(NamedTuple):
    """All that is settled before the rows are read."""

    lattice: Lattice
    deepest: int  # the last level
    thresholds: Thresholds
    crowd: float  # a B-spline over so many rows is halved even if they show no misfit
    fewest: float = 3.0  # one over fewer rows is never halved
    penalty: float = 0.2  # lambda: more is smoother; set on the gradient's error
    most_bricks: float = np.inf
    most_bins: int = 2**20  # of a patch, which bounds the memory of a task


def make_plan(lattice: Lattice, n_rows: float, step: float, *, is_sensitive: bool = False) -> Plan:
    """Plan for so many rows, whose values are rounded to a ``step``.

    A spline that ``is_sensitive`` shows fainter clumps, which are then tested against a background.
    """
    # Cells much finer than that would trace its grid.
    deepest = np.clip(np.log2(lattice.cell(0).max() / max(step, 1e-9)) + 0.5, 1, DEEPEST)
    size = len(lattice.roots)
    factor = (_ON_A_LINE if size == 1 else 1) * (_SENSITIVE if is_sensitive else 1)
    high = factor * float(np.clip(2 * np.log10(n_rows / _THRESHOLD_ROWS), *_THRESHOLD_LIMITS))
    thresholds = Thresholds(high, _WITHIN_STRUCTURE * high, factor * n_rows**_SPIKE_POWER)
    crowd = np.clip(_CROWD_SHARE * n_rows, _FEWEST_IN_CROWD[size], _MOST_IN_CROWD)
    crowd = float(max(crowd, _LEAST_CROWD_SHARE * n_rows))
    return Plan(lattice, int(deepest), thresholds, crowd, _FEWEST_ROWS[size])


class Refined(NamedTuple):
    layers: list[Layer]
    waiting: list[Patch]  # for finer bins


class _Level(NamedTuple):
    """Vectors on the nodes."""

    correction: Array
    evidence: Array
    is_halved: Array


def fit_level(bricks: Bricks, rows: Binned, cubes: Array, inherited: Array, plan: Plan) -> _Level:
    """Correct the coefficients ``cubes`` (B, 7 ** D) of a log density in rows to a cell."""
    correction, is_whole = np.zeros(bricks.length, F32), bricks.is_whole()
    plain = bricks.add_up(lambda some: rows.slab(some).counts())
    signed = bricks.add_up(lambda some: rows.slab(some).counts(signed=True))
    counts = Counts(plain, signed, expected_counts(bricks, cubes, correction))
    variances, evidence = prior_variances(bricks, is_whole, counts, inherited, plan.thresholds)
    if (is_free := variances > 0).any():
        precisions = is_free / (variances + ~is_free)
        reached = bricks.reached(is_free)
        some, cubes = bricks.take(reached), cubes[reached]
        correction = scale_to_counts(some, cubes, counts, precisions)
        some.add_to(cubes, correction)
        # The cap keeps the system well conditioned where a node is barely free.
        roughness = F32(plan.penalty) * np.minimum(precisions, counts.rows + 1)
        pulls = anchor_weights(counts.rows)
        correction += solve_level(some, rows.take(reached), cubes, pulls, roughness)
    left = np.maximum(counts.rows, counts.expected * np.exp(correction.clip(max=0)))
    # Fine structure may leave no trace on the level above it.
    is_halved = (is_free & (left >= plan.fewest)) | (is_whole & (counts.rows >= plan.crowd))
    return _Level(correction, evidence, is_halved)


def refine_patch(plan: Plan, patch: Patch, bins: Bins) -> Refined:
    """Go down from a patch for as long as the rows ask for it, and the ``bins`` are fine enough."""
    (level, region), lattice, layers = patch, plan.lattice, []
    size, is_rough = len(lattice.roots), bins.shift > 0
    while True:
        bricks = Bricks.at(region.corners, lattice.periods(level))
        rows = Binned.of(bins, len(region.corners), size)
        inherited = np.pad(region.evidence, [(0, 1), (0, 0)]).ravel()
        found = fit_level(bricks, rows, region.cubes, inherited, plan)
        own = found.correction * np.repeat(np.r_[region.is_own, False], SIDE**size)
        weights, is_reached = rows.halves_counts(), bricks.reached(own)
        corrections = own.reshape(-1, SIDE**size)[:-1]
        layers.append(Layer(level, region.corners, corrections, weights.astype(F32), is_reached))
        if level == plan.deepest or not found.is_halved.any():
            return Refined(_without_unused(layers), [])
        region, numbers = _next_region(bricks, region, found, weights, lattice.periods(level + 1))
        if not region.is_own.any():
            return Refined(_without_unused(layers), [])
        level += 1
        if (
            _is_handed_over(plan, region, bins.shift + 1, is_rough)
            or _count_bricks(layers) > plan.most_bricks
        ):
            waiting = split_patch(Patch(level, region), lattice, plan.most_bins)
            return Refined(layers, list(waiting))
        bins = descend(bins, numbers, size)


def _is_handed_over(plan: Plan, region: Region, shift: int, is_rough: bool) -> bool:
    """Tell whether a ``region``, whose bins would have a ``shift``, waits for the next sweep.

    Bins that began coarsened are rough.
    """
    size = region.corners.shape[1]
    if shift + BIN_BITS > PLACE_BITS // size or region.cubes.size > MOST_VALUES:
        return True
    # Smaller patches could finish from here. Any deeper, there would be far more to hand over.
    lightest = min(brick_bins(size), plan.most_bins / ample_bricks(size))
    return is_rough and region.weights.max() <= lightest and region.weights.sum() > plan.most_bins


def _next_region(
    bricks: Bricks, region: Region, found: _Level, weights: Array, periods: Array
) -> tuple[Region, Array]:
    """Return the next level's bricks, and the number (B, 2 ** D) of each half among them, or -1."""
    size = bricks.size
    corners = 2 * region.corners[:, None] + grid(2, size)
    is_own = np.repeat(region.is_own[:, None], 2**size, axis=1)
    kept = bricks.reached_halves(found.is_halved)
    kept[kept] = near_own(corners[kept], is_own[kept], periods)
    cubes = np.empty((np.count_nonzero(kept), REACHING**size), F32)
    evidence, done = np.empty((len(cubes), SIDE**size), F32), 0
    own_nodes, log_halves = grid(SIDE, size) @ strides(REACHING, size), F32(size * np.log(2))
    for some in slabs(len(kept), size):
        coarse, halves = bricks.take(some), slice(done, done := done + int(kept[some].sum()))
        summed = region.cubes[some] + coarse.gather(found.correction)
        subdivide(summed - log_halves, kept[some], cubes[halves])
        evidence[halves] = subdivide(coarse.gather(found.evidence), kept[some])[:, own_nodes]
    numbers = np.where(kept, np.cumsum(kept).reshape(kept.shape) - 1, -1)
    return Region(corners[kept], cubes, evidence, weights[kept], is_own[kept]), numbers


def _count_bricks(layers: list[Layer], waiting: Sequence[Patch] = ()) -> int:
    marks = [layer.is_reached for layer in layers] + [patch.region.is_own for patch in waiting]
    return sum(map(np.count_nonzero, marks))


def _without_unused(layers: list[Layer]) -> list[Layer]:
    """Keep the bricks that a correction reaches, those above them, and all of the roots."""
    kept, below = [], layers[0].corners[:0]
    for level, *parts in layers[::-1]:
        corners, is_reached = parts[0], parts[-1]
        is_needed = is_reached | (positions_in(below, corners) < len(below)) | (level == 0)
        kept += [Layer(level, *(part[is_needed] for part in parts))] * bool(is_needed.any())
        below = distinct(corners[is_needed] >> 1)
    return kept[::-1]


Sweep = Callable[[Sequence[Patch]], Sequence[Refined]]


def fit_spline(plan: Plan, sweep: Sweep) -> tuple[FittedSpline, bool]:
    """Fit all levels. ``sweep`` bins every row, and gives `refine_patch` of each patch.

    Also tell whether the fit has ended by itself, within the most bricks.
    """
    layers: list[Layer] = []
    waiting = [root_patch(plan.lattice)]
    # The bricks that wait count too, or the last sweep could take the model far past its limit.
    while waiting and (not layers or _count_bricks(layers, waiting) <= plan.most_bricks):
        answers = sweep(waiting)
        layers += [layer for answer in answers for layer in answer.layers]
        waiting = [patch for answer in answers for patch in answer.waiting]
    return assemble(plan.lattice, layers), not waiting


def fit_in_memory(plan: Plan, rows: Prepared) -> FittedSpline:
    """Do as `fit_spline` within one task, for few ``rows``."""

    def sweep(patches: Sequence[Patch]) -> list[Refined]:
        bins = bin_in_memory(plan.lattice, patches, plan.most_bins, rows)
        return [refine_patch(plan, *pair) for pair in zip(patches, bins, strict=True)]

    return fit_spline(plan, sweep)[0]
