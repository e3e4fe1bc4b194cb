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

# On each axis: the integral of a squared B-spline, and the sum of its squared overlaps with all.
_SQUARE, _OVERLAPS = 151 / 315, 0.344
# A few repeated or heavy rows may raise the variance of a count this much; a larger pile is real.
_MOST_DISPERSION = 8.0
_SCALING_STEPS = 5


class Counts(NamedTuple):
    """Sums of each node's B-spline."""

    rows: Array
    signed: Array  # with a random sign for each distinct row, which shows the noise of `rows`
    expected: Array  # by the levels above


class Bars(NamedTuple):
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
        # The limits keep clear of overflow, and of slow subnormal numbers.
        return integrate(np.exp(values.clip(-50, 50, out=values), out=values))

    return bricks.apply(work, correction)


@cache
def _triangle(size: int) -> Separable:
    offsets = np.arange(REACHING) - np.arange(SIDE)[:, None]
    boxes = ((offsets >= 0) & (offsets < SIDE)) / SIDE
    return Separable([boxes.T @ boxes] * size)


def prior_variances(
    bricks: Bricks, is_whole: Array, counts: Counts, inherited: Array, bars: Bars
) -> tuple[Array, Array]:
    """Estimate the variance of each node's correction from the misfit around it (empirical Bayes).

    The misfit is the mean squared Pearson residual, and only what exceeds a bar counts. The bar
    falls as the evidence of the level above, ``inherited`` from 0 to 1, or of the wider
    surroundings grows. Also return the evidence on this level.
    """
    means = (counts.rows + counts.expected) / 2 + F32(0.05)
    say = is_whole * np.minimum(counts.rows + counts.expected, 1)
    scale, residuals = say / (F32(_SQUARE**bricks.size) * means), counts.rows - counts.expected
    squares = residuals * scale * residuals

    def pool(values: Array) -> Array:
        return bricks.apply(lambda _, cubes: _triangle(bricks.size)(cubes), values)

    # Weights and repeats make counts noisier than Poisson's. No one node may decide a wide mean.
    many, noise = bricks.around(say) + 1e-6, counts.signed**2 * scale
    wide_noise = (bricks.around(np.minimum(noise, 50 * say)) / many).clip(1, _MOST_DISPERSION)
    wide_noise = np.repeat(wide_noise.astype(F32), SIDE**bricks.size)
    total = pool(say) + F32(1e-6)
    dispersion = (pool(noise) / total - 1).clip(wide_noise, _MOST_DISPERSION)
    # Structure that is faint everywhere shows only over many bricks, by four standard errors.
    wide_misfit = bricks.around(np.minimum(squares / wide_noise, 9 * say)) / many
    error = np.sqrt(2 * (_OVERLAPS / _SQUARE**2) ** bricks.size / many)
    # On a line those bricks have too few nodes for their mean to be Gaussian.
    if bricks.size > 1 and (widespread := ((wide_misfit - 1) / error - 4).clip(0, 1)).any():
        widespread = np.repeat(widespread.astype(F32), SIDE**bricks.size)
        inherited = np.maximum(inherited, pool(say * widespread) / total)
    # A tight clump is lost in that mean, so a count that chance cannot explain adds to it.
    # It is counted in rows at the B-spline's top, which is 2/3 on each axis.
    ratios = (counts.rows + F32(0.05)) / (counts.expected + F32(0.05))
    deviances = (counts.rows * np.log(ratios) - residuals) * F32(2 * 1.5**bricks.size)
    spikes = (say * (residuals > 0) * deviances / dispersion - F32(bars.spike)).clip(0)
    misfit = pool(squares + 60 * spikes) / total
    excess = misfit - dispersion * (F32(bars.high) - F32(bars.high - bars.low) * inherited)
    # Where next to no row is found or expected, there is nothing to correct.
    excess *= (excess > 0.05) & (say > 0.1)
    return excess * F32((_SQUARE / _OVERLAPS) ** bricks.size) / means, excess / (misfit + F32(1e-6))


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
            correction[free] = ahead = found + F32(0.6) * (found - before)
            expected = expected_counts(bricks, cubes, correction)[free]
        ratios = (rows + lent * (1 - ahead.clip(max=0))) / (expected + lent * (1 + ahead.clip(0)))
        found, before = ahead + np.log(ratios), found
    correction[free] = found
    return correction
