"""A sparse set of bricks of one level, and vectors of values on their nodes."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dlsddr.core.hashing import find_keys
from dlsddr.core.jit import F32, Array, lean_kernel
from dlsddr.core.spline.basis import REACHING, SIDE, grid, slabs, strides

#: Any large odd numbers do: their product with a corner hashes it to one whole number.
HASH = np.array([0x5851F42D4C957F2D, 0x2545F4914F6CDD1D, 0x369DEA0F31A53F85])


def names_of(corners: Array) -> Array:
    """Hash whole-numbered ``corners`` (..., D)."""
    return corners @ HASH[: corners.shape[-1]]


def positions_in(known: Array, wanted: Array) -> Array:
    """Return where among the corners ``known`` (B, D) each of ``wanted`` (..., D) is, or B."""
    found = find_keys(names_of(known), names_of(wanted).ravel())
    return found.reshape(wanted.shape[:-1])


def distinct(corners: Array) -> Array:
    """Return each of ``corners`` (..., D) once, as (B, D)."""
    corners = corners.reshape(-1, corners.shape[-1])
    return corners[np.unique(names_of(corners), return_index=True)[1]]


def wrapped(corners: Array, periods: Array) -> Array:
    """``periods`` (D,) are in bricks, and 0 where an axis does not wrap."""
    if not periods.any():
        return corners
    return np.where(periods > 0, corners % np.maximum(periods, 1), corners)


class Bricks(NamedTuple):
    """A brick owns the first four of its nodes on each axis, and the next bricks own the rest.

    A vector holds the nodes of each brick in turn, and then those of one that stands for any that
    are missing.
    """

    ahead: Array  # (B, 2 ** D) the bricks that own the nodes which reach each
    length: int  # of a vector
    size: int  # D

    @classmethod
    def at(cls, corners: Array, periods: Array) -> "Bricks":
        count, size = corners.shape
        ahead = positions_in(corners, wrapped(corners[:, None] + grid(2, size), periods))
        return cls(ahead, (count + 1) * SIDE**size, size)

    def take(self, which: Array | slice) -> "Bricks":
        """Keep some bricks, and the same vectors."""
        return Bricks(self.ahead[which], self.length, self.size)

    def gather(self, vector: Array) -> Array:
        """Return the values (B, 7 ** D) of the nodes that reach each brick."""
        cubes = np.empty((len(self.ahead), REACHING**self.size), F32)
        _gather(self.ahead, node_owners(self.size), vector.astype(F32, copy=False), cubes)
        return cubes

    def scatter(self, cubes: Array, vector: Array | None = None) -> Array:
        """Add up what the bricks give to each node."""
        vector = np.zeros(self.length, F32) if vector is None else vector
        _scatter(self.ahead, node_owners(self.size), cubes, vector)
        return vector

    def shares(self) -> Array:
        """Return how many of these bricks each node reaches."""
        return self.apply(lambda _, cubes: cubes + 1, np.zeros(self.length, F32))

    def is_whole(self) -> Array:
        """Mark the nodes whose B-splines lie wholly within these bricks."""
        needed = np.where(grid(SIDE, self.size) < SIDE - 1, 2, 1).prod(axis=1)
        whole = self.shares().reshape(-1, len(needed)) == needed
        whole[-1] = False
        return whole.ravel()

    def around(self, vector: Array) -> Array:
        """Add up the values within a brick or two of each, (B + 1,), with weights up to one."""
        sums, count = vector.reshape(-1, SIDE**self.size).sum(axis=1), self.ahead.shape[1]
        for _ in range(2):
            spans = np.repeat(sums[self.ahead].sum(axis=1), count)
            sums = np.bincount(self.ahead.ravel(), spans, len(sums)) / count
            sums[-1] = 0
        return sums

    def reached(self, marks: Array) -> Array:
        """Mark the bricks that the B-splines of marked nodes reach."""
        return np.asarray(self.gather(marks).any(axis=1))

    def reached_halves(self, marks: Array) -> Array:
        """Mark the halves (B, 2 ** D) of the bricks that the B-splines of marked nodes reach."""
        offsets = grid(REACHING, self.size)[:, None] - 2 * grid(2, self.size)
        return self.gather(marks) @ ((offsets >= 0) & (offsets <= SIDE)).all(axis=2).astype(F32) > 0

    def apply(self, work: Callable[[slice, Array], Array], vector: Array) -> Array:
        """Scatter what ``work`` makes of some bricks and their gathered values, slab by slab."""
        total, vector = np.zeros(self.length, F32), vector.astype(F32, copy=False)
        for some in slabs(len(self.ahead), self.size):
            bricks = self.take(some)
            bricks.scatter(work(some, bricks.gather(vector)), total)
        return total


@cache
def node_owners(size: int) -> Array:
    """Return for each node of a brick which of those ahead owns it, and its place there."""
    steps, within = np.divmod(grid(REACHING, size), SIDE)
    return np.array([steps @ strides(2, size), within @ strides(SIDE, size)], np.int32)


@lean_kernel
def _gather(ahead: Array, owners: Array, vector: Array, cubes: Array) -> None:
    """A row of seven nodes is four of one brick and three of the next."""
    own, u = ahead.shape[1] ** 2, np.uint64
    for b in range(len(cubes)):
        for j in range(0, cubes.shape[1], REACHING):
            one = ahead[b, u(owners[0, j])] * own + owners[1, j]
            two = ahead[b, u(owners[0, j] + 1)] * own + owners[1, j]
            for k in range(REACHING):
                cubes[b, u(j + k)] = vector[u(one + k if k < SIDE else two + k - SIDE)]


@lean_kernel
def _scatter(ahead: Array, owners: Array, cubes: Array, vector: Array) -> None:
    own, u = ahead.shape[1] ** 2, np.uint64
    for b in range(len(cubes)):
        for j in range(0, cubes.shape[1], REACHING):
            one = ahead[b, u(owners[0, j])] * own + owners[1, j]
            two = ahead[b, u(owners[0, j] + 1)] * own + owners[1, j]
            for k in range(REACHING):
                vector[u(one + k if k < SIDE else two + k - SIDE)] += cubes[b, u(j + k)]
