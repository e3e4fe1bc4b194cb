"""A sparse set of bricks of one level, and vectors of values on their nodes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dlsddr.core.hashing import find_keys
from dlsddr.core.jit import F32, Array, kernel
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

    nodes: Array  # (B, 7 ** D) the place in a vector of each node that reaches a brick
    length: int  # of a vector
    size: int  # D
    ahead: Array  # (B, 2 ** D) the bricks that own its nodes

    @classmethod
    def at(cls, corners: Array, periods: Array) -> "Bricks":
        count, size = corners.shape
        return cls(
            _nodes(ahead := _ahead(corners, periods), size), (count + 1) * SIDE**size, size, ahead
        )

    def take(self, which: Array) -> "Bricks":
        """Keep some bricks, and the same vectors."""
        return self._replace(nodes=self.nodes[which], ahead=self.ahead[which])

    def gather(self, vector: Array) -> Array:
        return _gather(self.nodes, vector.astype(F32, copy=False))

    def scatter(self, cubes: Array) -> Array:
        """Add up what the bricks give to each node."""
        vector = np.zeros(self.length, F32)
        _scatter(self.nodes, cubes, vector)
        return vector

    def is_whole(self) -> Array:
        """Mark the nodes whose B-splines lie wholly within these bricks."""
        needed = np.where(grid(SIDE, self.size) < SIDE - 1, 2, 1).prod(axis=1)
        whole = self.scatter(np.ones(self.nodes.shape, F32)).reshape(-1, len(needed)) == needed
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
        for some in slabs(self.nodes):
            _scatter(self.nodes[some], work(some, _gather(self.nodes[some], vector)), total)
        return total


def add_own(corners: Array, periods: Array, own: Array, cubes: Array) -> None:
    """Add to ``cubes`` (B, 7 ** D) the values (B, 4 ** D) of the nodes that each brick owns."""
    ahead, vector = _ahead(corners, periods), np.r_[own.ravel(), np.zeros(own.shape[1], F32)]
    for some in slabs(cubes):
        cubes[some] += _gather(_nodes(ahead[some], corners.shape[1]), vector)


def _ahead(corners: Array, periods: Array) -> Array:
    """Return the bricks (B, 2 ** D) that own the nodes which reach each."""
    steps = grid(2, corners.shape[1])
    return np.column_stack([positions_in(corners, wrapped(corners + s, periods)) for s in steps])


def _nodes(ahead: Array, size: int) -> Array:
    steps, within = np.divmod(grid(REACHING, size), SIDE)
    nodes = (ahead * SIDE**size).astype(np.int32).take(steps @ strides(2, size), axis=1)
    nodes += (within @ strides(SIDE, size)).astype(np.int32)
    return nodes


@kernel
def _gather(nodes: Array, vector: Array) -> Array:
    cubes = np.empty(nodes.shape, F32)
    for b in range(len(nodes)):
        for j in range(nodes.shape[1]):
            cubes[b, j] = vector[np.uint32(nodes[b, j])]
    return cubes


@kernel
def _scatter(nodes: Array, cubes: Array, vector: Array) -> None:
    for b in range(len(nodes)):
        for j in range(nodes.shape[1]):
            vector[np.uint32(nodes[b, j])] += cubes[b, j]
