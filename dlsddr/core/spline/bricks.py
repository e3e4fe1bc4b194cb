"""A sparse set of bricks of one level, and vectors of values on their nodes."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from dlsddr.core.hashing import find_keys
from dlsddr.core.jit import F32, Array, compiled_no_alloc, inlined
from dlsddr.core.spline.basis import REACHING, SIDE, grid, slabs, strides
from dlsddr.core.vectors import add_run, copy_run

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

    def add_to(self, cubes: Array, vector: Array) -> None:
        """Add the gathered values to ``cubes``, in place."""
        for some in slabs(len(self.ahead), self.size):
            cubes[some] += self.take(some).gather(vector)

    def is_whole(self) -> Array:
        """Mark the nodes whose B-splines lie wholly within these bricks."""
        count = self.length // SIDE**self.size
        lacks = np.array([np.bincount(owners, minlength=count) == 0 for owners in self.ahead.T])
        lacks[:, -1] = True
        # All but the last node on an axis also reach the brick before their own.
        reaches = (grid(2, self.size)[:, None] + grid(SIDE, self.size) < SIDE).all(axis=2)
        return np.ravel(lacks.T.astype(F32) @ reaches.astype(F32) == 0)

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
        return np.asarray(self.reached_halves(marks).any(axis=1))

    def reached_halves(self, marks: Array) -> Array:
        """Mark the halves (B, 2 ** D) of the bricks that the B-splines of marked nodes reach."""
        marked = (marks != 0).astype(F32).reshape(-1, SIDE**self.size) @ _reached_by(self.size)
        steps = np.arange(self.ahead.shape[1])
        return marked.reshape(len(marked), len(steps), -1)[self.ahead, steps].sum(axis=1) > 0

    def add_up(self, work: Callable[[slice], Array]) -> Array:
        """Scatter what ``work`` gives for some bricks, slab by slab, so that no array is large."""
        total = np.zeros(self.length, F32)
        for some in slabs(len(self.ahead), self.size):
            _scatter(self.ahead[some], node_owners(self.size), work(some), total)
        return total

    def apply(self, work: Callable[[slice, Array], Array], vector: Array) -> Array:
        """Add up what ``work`` makes of some bricks and their gathered values."""
        vector = vector.astype(F32, copy=False)
        return self.add_up(lambda some: work(some, self.take(some).gather(vector)))


@cache
def _reached_by(size: int) -> Array:
    """Mark (4 ** D, 2 ** D x 2 ** D) the halves that each node reaches, in each brick behind."""
    nodes = grid(SIDE, size)[:, None] + SIDE * grid(2, size)
    offsets = nodes[:, :, None] - 2 * grid(2, size)
    return ((offsets >= 0) & (offsets <= SIDE)).all(axis=3).reshape(len(nodes), -1).astype(F32)


@cache
def node_owners(size: int) -> Array:
    """Return for each node of a brick which of those ahead owns it, and its place there."""
    steps, within = np.divmod(grid(REACHING, size), SIDE)
    return np.array([steps @ strides(2, size), within @ strides(SIDE, size)], np.int32)


@inlined
def _row_starts(ahead: Array, b: int, owners: Array, j: int) -> tuple[int, int]:
    """A row of seven nodes from ``j`` is four of one brick and three of the next. Say where."""
    step, within, own = (
        np.uint64(owners[0, np.uint64(j)]),
        owners[1, np.uint64(j)],
        ahead.shape[1] ** 2,
    )
    return ahead[b, step] * own + within, ahead[b, step + np.uint64(1)] * own + within


@compiled_no_alloc
def _gather(ahead: Array, owners: Array, vector: Array, cubes: Array) -> None:
    for b in range(len(cubes)):
        for j in range(0, cubes.shape[1], REACHING):
            (one, two), at = _row_starts(ahead, b, owners, j), b * cubes.shape[1] + j
            copy_run(SIDE, vector, one, cubes, at)
            copy_run(3, vector, two, cubes, at + SIDE)


@compiled_no_alloc
def _scatter(ahead: Array, owners: Array, cubes: Array, vector: Array) -> None:
    for b in range(len(cubes)):
        for j in range(0, cubes.shape[1], REACHING):
            (one, two), at = _row_starts(ahead, b, owners, j), b * cubes.shape[1] + j
            add_run(SIDE, cubes, at, vector, one)
            add_run(3, cubes, at + SIDE, vector, two)
