"""Where the rows ask for a finer level, and the base density that anchors its heights.

The paper's loss sees only slopes, so it cannot tell heights across a gap. Counts can. Each B-spline
weighs the rows under it, and the levels above predict that count.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import F32, Array
from dlsddr.core.spline.basis import REACHING, SIDE, Separable, quadrature
from dlsddr.core.spline.bricks import Bricks

# Exact, on each axis: the integral of a squared B-spline, the sum of its squared overlaps with
# all, and its greatest value.
_SQUARE, _OVERLAPS, _TOP = 151 / 315, 0.344, 2 / 3
# In log density. Beyond it lie overflow, and slow subnormal numbers.
_LOG_LIMIT = 50

# Set by trial on `benchmarks.accuracy`.
# The most by which repeated or heavy rows may raise a count's variance. More hides real clumps.
_MOST_DISPERSION = 8.0
# The most that one node adds to a wide mean of the noise, and of the misfit. More lets it decide.
_MOST_NOISE, _MOST_MISFIT = 50, 9
# In standard errors, from where a faint misfit over many bricks counts. Less refines more noise.
_WIDE_Z = 4
# The weight of one node's excess deviance in the mean around it. Less misses clumps of a few rows.
_SPIKE_WEIGHT = 60
# In rows, added to each count. More steadies empty nodes, and hides single rows.
_PSEUDOCOUNT = F32(0.05)
# A node with less excess misfit, or with fewer rows found and expected, is not worth its memory.
_LEAST_EXCESS, _LEAST_ROWS = 0.05, 0.1
# Of the iterative scaling. More steps cost time, and more momentum overshoots.
_SCALING_STEPS, _MOMENTUM = 5, F32(0.6)


class Counts(NamedTuple):
    """Sums of each node's B-spline."""

    rows: Array
    signed: Array  # with a random sign for each distinct row, which shows the noise of `rows`
    expected: Array  # by the levels above


class Thresholds(NamedTuple):
    """How much misfit chance explains."""

    high: float  # in the mean around a node, where nothing else is known ...
    low: float  # ... and where there surely is structure
    spike: float  # in the Poisson deviance of a single node


def expected_counts(bricks: Bricks, cubes: Array, correction: Array) -> Array:
    """Return what each B-spline would count under a log density, in rows to a cell.

    That has the coefficients ``cubes`` (B, 7 ** D), plus ``correction`` on the nodes.
    """
    evaluate, integrate = quadrature(bricks.size)

    def work(some: slice, added: Array) -> Array:
        added += cubes[some]
        values = evaluate(added)
        return integrate(np.exp(values.clip(-_LOG_LIMIT, _LOG_LIMIT, out=values), out=values))

    return bricks.apply(work, correction)


@cache
def _triangle(size: int) -> Separable:
    offsets = np.arange(REACHING) - np.arange(SIDE)[:, None]
    boxes = ((offsets >= 0) & (offsets < SIDE)) / SIDE
    return Separable([boxes.T @ boxes] * size)


def _pool(bricks: Bricks, values: Array) -> Array:
    """Add up the ``values`` around each node, with triangular weights."""
    return bricks.apply(lambda _, cubes: _triangle(bricks.size)(cubes), values)


def _wide_mean(bricks: Bricks, values: Array, weights: Array) -> tuple[Array, Array]:
    """Return for each node the mean of weighted ``values`` in the bricks around, and its weight."""
    total = bricks.around(weights) + 1e-6
    means, nodes = bricks.around(values) / total, SIDE**bricks.size
    return means.astype(F32).repeat(nodes), total.astype(F32).repeat(nodes)


def prior_variances(
    bricks: Bricks, is_whole: Array, counts: Counts, inherited: Array, thresholds: Thresholds
) -> tuple[Array, Array]:
    """Estimate the variance of each node's correction from the misfit around it (empirical Bayes).

    The misfit is the mean squared Pearson residual, and only its excess over a threshold counts.
    That falls as the evidence of the level above, ``inherited`` from 0 to 1, or of the wider
    surroundings grows. Also return the evidence on this level.
    """
    size, residuals = bricks.size, counts.rows - counts.expected
    means = (counts.rows + counts.expected) / 2 + _PSEUDOCOUNT
    weights = is_whole * np.minimum(counts.rows + counts.expected, 1)
    scale, total = weights / (F32(_SQUARE**size) * means), _pool(bricks, weights) + F32(1e-6)
    squares, noise = residuals * scale * residuals, counts.signed**2 * scale

    # Weights and repeats make counts noisier than Poisson's.
    wide_noise, many = _wide_mean(bricks, np.minimum(noise, _MOST_NOISE * weights), weights)
    wide_noise = wide_noise.clip(1, _MOST_DISPERSION)
    dispersion = (_pool(bricks, noise) / total - 1).clip(wide_noise, _MOST_DISPERSION)

    # Structure that is faint everywhere shows only over many bricks. On a line those have too few
    # nodes for their mean to be Gaussian.
    capped = np.minimum(squares / wide_noise, _MOST_MISFIT * weights)
    errors = np.sqrt(2 * (_OVERLAPS / _SQUARE**2) ** size / many)
    widespread = ((_wide_mean(bricks, capped, weights)[0] - 1) / errors - _WIDE_Z).clip(0, 1)
    if size > 1 and widespread.any():
        inherited = np.maximum(inherited, _pool(bricks, weights * widespread) / total)

    # A tight clump is lost in a mean, so a single count that chance cannot explain adds to it.
    ratios = (counts.rows + _PSEUDOCOUNT) / (counts.expected + _PSEUDOCOUNT)
    deviances = (counts.rows * np.log(ratios) - residuals) * F32(2 / _TOP**size)
    spikes = (weights * (residuals > 0) * deviances / dispersion - F32(thresholds.spike)).clip(0)
    misfit = _pool(bricks, squares + _SPIKE_WEIGHT * spikes) / total

    high, low, _ = map(F32, thresholds)
    excess = misfit - dispersion * (high - (high - low) * inherited)
    excess *= (excess > _LEAST_EXCESS) & (weights > _LEAST_ROWS)
    return excess * F32((_SQUARE / _OVERLAPS) ** size) / means, excess / (misfit + F32(1e-6))


def scale_to_counts(bricks: Bricks, cubes: Array, counts: Counts, precisions: Array) -> Array:
    """Return the correction that brings the expected counts towards the true ones.

    These are a few steps of generalised iterative scaling (Darroch and Ratcliff), with momentum,
    under a Gaussian prior. Nodes whose prior ``precisions`` are given as zero stay as they are.
    """
    free, correction = np.flatnonzero(precisions), np.zeros(bricks.length, F32)
    rows, expected, lent = counts.rows[free], counts.expected[free], precisions[free]
    found = before = ahead = np.zeros(len(free), F32)
    for step in range(_SCALING_STEPS):
        if step:
            correction[free] = ahead = found + _MOMENTUM * (found - before)
            expected = expected_counts(bricks, cubes, correction)[free]
        ratios = (rows + lent * (1 - ahead.clip(max=0))) / (expected + lent * (1 + ahead.clip(0)))
        found, before = ahead + np.log(ratios), found
    correction[free] = found
    return correction
