"""A fitted spline, stored as a correction for each node, and read as a tree of bricks.

A brick of the tree has all the coefficients that reach it, summed over the levels down to its own.
So a point is evaluated in one brick alone. A half of a brick that is no brick itself is a leaf.
"""

from collections.abc import Iterator, Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import F32, Array, plain
from dlsddr.core.spline.basis import MAX_FEATURES, REACHING, SIDE, grid, subdivide
from dlsddr.core.spline.bricks import Bricks, distinct, node_owners, positions_in
from dlsddr.core.spline.lattice import DEEPEST, Lattice

# The cubes of deeper levels are not kept, as they take up to five times the model's room.
_MOST_CUBE_BYTES = 2**27


class Layer(NamedTuple):
    """What one patch has found on one level."""

    level: int
    corners: Array  # (B, D)
    corrections: Array  # (B, 4 ** D) of the nodes that each brick owns; zero in the halo
    weights: Array  # (B, 2 ** D) of the rows in each half
    is_reached: Array  # (B,) whether any of those corrections reaches the brick


class Spline(NamedTuple):
    """The log density, in rows to a unit of volume. Bricks are in breadth-first order."""

    lattice: Lattice
    halves: Array  # (B, 2 ** D) 1 where a half is a brick
    corrections: Array  # (B, 4 ** D) theta

    def levels(self) -> Iterator[tuple[slice, Array]]:
        """Yield the bricks of each level, and their corners."""
        corners, start = self.lattice.root_corners(), 0
        while len(corners):
            yield (bricks := slice(start, start := start + len(corners))), corners
            finer = 2 * corners[:, None] + grid(2, corners.shape[1])
            corners = finer[self.halves[bricks] > 0]

    def is_whole(self) -> bool:
        """Tell whether an untrusted spline's tree has just its bricks, and is not too deep."""
        size, start, count = len(self.lattice.roots), 0, int(self.lattice.roots.prod())
        shapes = self.halves.shape[1], self.corrections.shape[1]
        if size > MAX_FEATURES or shapes != (2**size, SIDE**size) or not count:
            return False
        for _ in range(DEEPEST + 1):
            start, count = start + count, int(self.halves[start : start + count].sum())
        return start == len(self.halves) and not count


class FittedSpline(NamedTuple):
    spline: Spline
    weights: Array  # (B, 2 ** D) of the rows in each half of each brick

    def usual_cell(self) -> float:
        """Return the side of the cell that the median row lies in."""
        own = (self.weights * (self.spline.halves == 0)).sum(axis=1, dtype=np.float64)
        passed = np.cumsum([own[bricks].sum() for bricks, _ in self.spline.levels()])
        return float(self.spline.lattice.cell(int(np.argmax(passed >= passed[-1] / 2))).max())


def assemble(lattice: Lattice, layers: Sequence[Layer]) -> FittedSpline:
    """Join the patches' layers. A brick stays if a correction reaches it, or one of its halves."""
    size, depth = len(lattice.roots), max(layer.level for layer in layers) + 1
    by_level = [[layer for layer in layers if layer.level == level] for level in range(depth)]
    needed = [np.empty((0, size), np.int64)]
    for some in by_level[:0:-1]:
        reached = (layer.corners[layer.is_reached] for layer in some)
        needed.append(distinct(np.vstack([needed[-1] >> 1, *reached])))
    corners, parts = lattice.root_corners(), []
    for some, below in zip(by_level, needed[::-1], strict=True):
        corrections = np.zeros((len(corners) + 1, SIDE**size), F32)
        weights = np.zeros((len(corners) + 1, 2**size), F32)
        places = positions_in(corners, np.vstack([layer.corners for layer in some]))
        stops = np.cumsum([len(layer.corners) for layer in some])
        for layer, at in zip(some, np.split(places, stops[:-1]), strict=True):
            corrections[at] += layer.corrections
            weights[at] = layer.weights
        finer = 2 * corners[:, None] + grid(2, size)
        halves = positions_in(below, finer) < len(below)
        parts.append((halves.astype(np.int8), corrections[:-1], weights[:-1]))
        corners = finer[halves]
    halves, corrections, weights = map(np.concatenate, zip(*parts, strict=True))
    return FittedSpline(Spline(lattice, halves, corrections), weights)


class Deep(NamedTuple):
    """What it takes to work out the coefficients of a brick that has no cube."""

    ahead: (
        Array  # (F, 2 ** D) on the last level that has them, the bricks that own its nodes, or -1
    )
    corrections: Array  # (B, 4 ** D)
    owners: Array  # (2, 7 ** D) which of those bricks owns a node, and its place there


class Octree(NamedTuple):
    """For compiled code. Beyond the roots, the log density is the lattice's faint Gaussian."""

    lattice: Lattice
    top: float  # of that Gaussian ...
    precisions: Array  # (D,) ... and its precisions
    children: Array  # (B, 2 ** D) the brick that each half is, or -1
    cubes: Array  # (F, 7 ** D) of the first bricks; in all but a large tree, of all
    deep: Deep


def expand(spline: Spline) -> Octree:
    lattice, halves, corrections = spline
    size, is_brick = len(lattice.roots), halves > 0
    children = np.cumsum(is_brick, dtype=np.int32).reshape(halves.shape)
    children += lattice.roots.prod() - 1
    children[~is_brick] = -1
    room = max(_MOST_CUBE_BYTES // (4 * REACHING**size), lattice.roots.prod())
    levels = list(takewhile(lambda level: level[0].stop <= room, spline.levels()))
    cubes = np.empty((levels[-1][0].stop, REACHING**size), F32)
    for level, (bricks, corners) in enumerate(levels):
        if level:
            above = levels[level - 1][0]
            subdivide(cubes[above], is_brick[above], out=cubes[bricks])
        else:
            cubes[bricks] = lattice.root_cubes()
        own = Bricks.at(corners, lattice.periods(level))
        vector = np.r_[corrections[bricks].ravel(), np.zeros(SIDE**size, F32)]
        own.add_to(cubes[bricks], vector)
    aheads = np.empty((len(cubes), 2**size), np.int32)
    aheads[bricks] = np.where(own.ahead < len(corners), own.ahead + bricks.start, -1)
    deep = Deep(aheads, plain(corrections, F32), node_owners(size))
    origin, sides, roots, wraps = lattice
    lattice = Lattice(plain(origin), plain(sides), plain(roots, int), plain(wraps, int))
    return Octree(lattice, *lattice.faint_gaussian(), children, cubes, deep)
