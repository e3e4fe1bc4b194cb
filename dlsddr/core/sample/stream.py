"""Prepare any block of rows as the sample was prepared, whatever the blocks' edges."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dlsddr.core.hashing import find_keys, mix
from dlsddr.core.jit import Array, compiled, plain
from dlsddr.core.sample.geometry import Space
from dlsddr.core.sample.observations import (
    HEAVY_QUANTILE,
    LARGEST_VALUE,
    Observations,
    typical_count,
)
from dlsddr.core.sample.rounding import Rounding
from dlsddr.core.sample.sampling import Block, Sample, finite_rows, row_uniforms
from dlsddr.core.sample.scaling import Scaler, weighted_quantiles

# Weights are whole multiples of the first, so that their sums are the same in any order. None
# exceeds the second, so that those sums stay exact.
_WEIGHT_STEP, _HEAVIEST = 2.0**-20, 2.0**30
# Rows are hashed in so many steps to a unit, so that rounding errors do not change their fold.
_HASHED_STEPS = 2.0**32
# Each row has a seam of its own, within this share of the period, so that none is a hard edge.
_SEAM_BLUR = 0.05


class Prepared(NamedTuple):
    points: Array  # (n, R) finite, in working coordinates
    weights: Array  # (n,) in independent observations
    hashes: Array  # (n,) random and not negative; equal rows share theirs
    kept: Array | slice | None = None  # which of a block's rows these are

    def take(self, rows: Array) -> "Prepared":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Prepared(self.points.take(rows, axis=0), self.weights[rows], self.hashes[rows])

    def folds(self, count: int) -> Array:
        return (self.hashes >> 1) % count  # the lowest bit gives signs


class Piles(NamedTuple):
    hashes: Array  # (P,) of the rows that the sample has shown to be piles
    shares: Array  # (P,) of their weight, what counts


@dataclass(frozen=True, repr=False)
class Stream:
    space: Space
    seed: int
    scaler: Scaler | None = None  # None for rows that are observations already
    unit: float = 1.0  # the input's weight that one observation stands for
    roundings: tuple[Rounding | None, ...] = ()
    is_histogram: bool = False
    atoms: tuple[Rounding | None, ...] = ()
    piles: Piles | None = None
    replicate: int = 0  # above zero, the weights are those of a Bayesian bootstrap

    def uniforms(self, block: Block, *purpose: int) -> Array:
        return row_uniforms([self.seed, *purpose], block.start, len(block.points))

    def __call__(self, block: Block) -> Prepared:
        points = self.scaler.enter(block.points) if self.scaler else block.points.copy()
        usable = finite_rows(block.points)
        weights = np.full(len(points), 1 / self.unit)
        if block.weights is not None:
            weights = np.minimum(block.weights / self.unit, _HEAVIEST)
        if self.replicate:
            weights *= -np.log(self.uniforms(block, 0, self.replicate))
        # Equal rows share a fold, so that a repeat never confirms itself.
        hashes = hash_rows(plain(points), self.seed)
        if self.piles:
            weights *= np.r_[self.piles.shares, 1][find_keys(self.piles.hashes, hashes)]
        weights = whole_steps(weights)
        if self.is_histogram:
            hashes = (self.uniforms(block, 1) * 2**52).astype(np.int64)
        usable &= (weights > 0) & finite_rows(points, LARGEST_VALUE)
        kept = slice(None) if usable.all() else np.flatnonzero(usable)
        points = points[kept]
        for axis, rounding in (*enumerate(self.atoms), *enumerate(self.roundings)):
            if rounding is not None:
                uniforms = self.uniforms(block, 2, axis)[kept]
                points[:, axis] += rounding.offsets(points[:, axis], uniforms)
        lows, periods, _ = self.space
        for axis in np.flatnonzero(periods).tolist():
            blur = (self.uniforms(block, 3, axis) - self.uniforms(block, 4, axis))[kept]
            seams = lows[axis] + _SEAM_BLUR * periods[axis] * blur
            points[:, axis] = seams + (points[:, axis] - seams) % periods[axis]
        return Prepared(points, weights[kept], hashes[kept], kept)


def whole_steps(weights: Array) -> Array:
    return np.rint(weights / _WEIGHT_STEP) * _WEIGHT_STEP


def find_piles(sample: Sample, points: Array, shares: Array, seed: int) -> Piles | None:
    """Name the sample's distinct working ``points`` of which only ``shares`` count."""
    # Where a sampled row stands for several, its pile is that many times as high in the input.
    sampled = min(float(np.median(sample.weights)) / sample.unit, 1)
    rows = np.flatnonzero(shares < 1)
    return (
        Piles(hash_rows(plain(points[rows]), seed), shares[rows] * sampled) if len(rows) else None
    )


def weight_of_one(sample: Sample, counts: Array, observed: Observations) -> float:
    """Return the input's weight of one observation. ``counts`` are the sample's distinct rows'."""
    # Rows are drawn in proportion to their weight, so this mean makes the total Kish's size.
    heaviest = weighted_quantiles(sample.weights, np.ones(len(sample.weights)), [HEAVY_QUANTILE])[0]
    weight = np.average(
        np.minimum(sample.weights, heaviest), weights=sample.counts / sample.counts.max()
    )
    # Equal rows share a fold, so the folds themselves see how unevenly rows are repeated.
    usual = min(
        typical_count(counts) / typical_count(sample.counts), len(sample.counts) / len(counts)
    )
    # The sample shows only its own share of a row's other copies.
    share = len(sample.counts) / sample.n_usable
    repeats = 1.0 if observed.is_histogram else 1 + (usual - 1) / share
    return float(weight * max(repeats, 1.0))


@compiled
def hash_rows(points: Array, seed: int) -> Array:
    hashes = np.empty(len(points), np.int64)
    for row in range(len(points)):
        state = seed
        for a in range(points.shape[1]):
            state = mix(
                state,
                np.int64(max(-LARGEST_VALUE, min(LARGEST_VALUE, points[row, a])) * _HASHED_STEPS),
            )
        hashes[row] = state & (2**62 - 1)
    return hashes
