"""Find the Gaussians that reach a point, and add them up."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dlsddr.core.gaussians.boxes import LEAF
from dlsddr.core.jit import (
    Array,
    compiled,
    compiled_no_alloc,
    exp,
    highest_bit,
    inlined,
    log,
    subroutine,
    subroutine_no_alloc,
)
from dlsddr.core.lanes import Lanes, lanes_in, tiles_of

if TYPE_CHECKING:
    from dlsddr.core.gaussians.truncated import GaussianSum

# No tree that fits in memory is deeper.
_DEEPEST = 64
# The most Gaussians that are tried together: a bit of one word for each.
_RUN = 64


class Near(NamedTuple):
    """The Gaussians around one point, and scratch space."""

    point: Array  # (D,)
    runs: Array  # (leaves, 2) ranges of Gaussians whose boxes hold the point
    found: Array  # the Gaussians that reach it ...
    distances: Array  # ... their squared distances ...
    logs: Array  # ... and their log values, before the cut
    profiles: Array  # (3, found) value, and two derivatives by minus half the squared distance
    stack: Array
    work: Array


@subroutine
def make_near(gaussians: GaussianSum) -> Near:
    # Only as much of these is ever touched as one point needs.
    size, count = gaussians.means.shape
    runs, stack = np.empty((len(gaussians.boxes), 2), np.int64), np.empty((_DEEPEST, 3), np.int64)
    found, work = np.empty(count, np.int64), np.empty((size + 1, _RUN + size))
    values = np.empty(count), np.empty(count), np.empty((3, count))
    return Near(np.empty(size), runs, found, *values, stack, work)


@subroutine_no_alloc
def _find_runs(gaussians: GaussianSum, near: Near) -> int:
    """Fill in the runs around the point; return how many."""
    boxes, point, stack, runs = gaussians.boxes, near.point, near.stack, near.runs
    node, first, last, depth, count = 0, 0, (len(boxes) + 1) // 2, 0, 0
    while True:
        inside, at = True, np.uint64(node)
        for a in range(len(point)):
            inside &= (boxes[at, 0, a] <= point[a]) & (point[a] <= boxes[at, 1, a])
        if inside and last - first > 1:
            middle = (first + last) >> 1
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = (
                node + 2 * (middle - first),
                middle,
                last,
            )
            node, last, depth = node + 1, middle, depth + 1
            continue
        if inside:
            start = first * LEAF
            if not (count and runs[count - 1, 1] == start and start - runs[count - 1, 0] < _RUN):
                runs[count, 0] = start
                count += 1
            runs[count - 1, 1] = min(start + LEAF, len(gaussians.weights))
        if not depth:
            return count
        depth -= 1
        node, first, last = stack[depth, 0], stack[depth, 1], stack[depth, 2]


@inlined
def _few_axes(gaussians: GaussianSum, point: Array, k: int, size: int) -> tuple:
    """Return a Gaussian's squared distance, slope and precision, with zeros up to three axes."""
    means, entries = gaussians.means, gaussians.precisions
    x, xx = means[0, k] - point[0], entries[0, k]
    y = z = xy = yy = xz = yz = zz = 0.0
    if size > 1:
        y, xy, yy = means[1, k] - point[1], entries[1, k], entries[2, k]
    if size > 2:
        z, xz, yz, zz = means[2, k] - point[2], entries[3, k], entries[4, k], entries[5, k]
    u, v, w = xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z
    return u * x + v * y + w * z, (u, v, w), (xx, xy, yy, xz, yz, zz)


@inlined
def _hits(gaussians: GaussianSum, point: Array, start: int, length: int, size: int) -> int:
    """Set a bit for each Gaussian of a run that reaches the point. No store hinders the vectors."""
    hits = np.uint64(0)
    for i in range(length):
        hits |= np.uint64(_few_axes(gaussians, point, start + i, size)[0] < gaussians.cutoff) << i
    return hits  # type: ignore[return-value]


@inlined
def _measure_run(
    gaussians: GaussianSum, point: Array, start: int, length: int, work: Array
) -> None:
    """Put the squared distances of a run of Gaussians in the last row of ``work``."""
    means, precisions, size = gaussians.means, gaussians.precisions, len(point)
    if length < LEAF // 2:  # too few to fill the vectors
        for i in range(length):
            work[size, i] = 0.0
            for a in range(size):
                first, total = np.uint64(a * (a + 1) // 2), 0.0
                for b in range(np.uint64(a)):
                    total += precisions[first + b, start + i] * work[0, b + LEAF]
                offset = work[0, a + LEAF] = means[a, start + i] - point[a]
                work[size, i] += offset * (
                    2 * total + offset * precisions[first + np.uint64(a), start + i]
                )
    else:
        for i in range(length):
            work[size, i] = 0.0
        for a in range(size):
            for i in range(length):
                work[a, i] = means[a, start + i] - point[a]
            for b in range(a + 1):
                both, entry = 1.0 if a == b else 2.0, a * (a + 1) // 2 + b
                for i in range(length):
                    work[size, i] += both * precisions[entry, start + i] * work[a, i] * work[b, i]


@subroutine_no_alloc
def gather(gaussians: GaussianSum, near: Near) -> int:
    """Fill in the Gaussians that reach the point; return how many."""
    found, distances, work, size = near.found, near.distances, near.work, len(near.point)
    count, cutoff, (lows, periods, _) = np.uint64(0), gaussians.cutoff, gaussians.space
    one = np.uint64(1)
    for a in range(size):
        if periods[a]:
            near.point[a] -= periods[a] * np.floor((near.point[a] - lows[a]) / periods[a])
    for run in range(_find_runs(gaussians, near)):
        start, length = (
            np.uint64(near.runs[run, 0]),
            np.uint64(near.runs[run, 1] - near.runs[run, 0]),
        )
        if 1 < size <= 3:  # with the size a constant, the loop vectorises
            if size == 2:
                hits = _hits(gaussians, near.point, start, length, 2)
            else:
                hits = _hits(gaussians, near.point, start, length, 3)
            while hits:
                rest = hits & (hits - one)
                k, hits = start + np.uint64(highest_bit(hits ^ rest)), rest
                found[count], distances[count] = k, _few_axes(gaussians, near.point, k, size)[0]
                count += one
            continue
        _measure_run(gaussians, near.point, start, length, work)
        for i in range(length):
            distance = work[size, i]
            found[count], distances[count] = start + i, distance
            count += np.uint64(distance < cutoff)
    for m in range(count):
        near.logs[m] = gaussians.log_peaks[np.uint64(found[m])] - 0.5 * distances[m]
    return np.int64(count)  # type: ignore[return-value]


@subroutine_no_alloc
def weigh(gaussians: GaussianSum, near: Near, count: int) -> float:
    """Fill in the profiles of the Gaussians found; return the log of their unit.

    A Gaussian's tangent at the cutoff is taken off, so that the gradient has no step there.
    """
    top, logs, distances, profiles = -np.inf, near.logs, near.distances, near.profiles
    for m in range(count):
        top = max(top, logs[m])
    for m in range(count):
        room = 0.5 * (gaussians.cutoff - distances[m])
        bend, rim = exp(logs[m] - top), exp(logs[m] - top - room)
        profiles[0, m], profiles[1, m], profiles[2, m] = bend - rim * (1 + room), bend - rim, bend
    return top


@subroutine_no_alloc
def _sum_few_axes(gaussians: GaussianSum, near: Near, count: int, sums: Array) -> None:
    """Do as `_sum_any_axes` for up to three, several times as fast with the sums in registers."""
    total = gx = gy = gz = s0 = s1 = s2 = s3 = s4 = s5 = b0 = b1 = b2 = b3 = b4 = b5 = 0.0
    for m in range(count):
        _, (u, v, w), p = _few_axes(
            gaussians, near.point, np.uint64(near.found[m]), len(near.point)
        )
        value, pull, bend = near.profiles[0, m], near.profiles[1, m], near.profiles[2, m]
        total, gx, gy, gz = total + value, gx + pull * u, gy + pull * v, gz + pull * w
        s0, s1, s2 = s0 + pull * p[0], s1 + pull * p[1], s2 + pull * p[2]
        s3, s4, s5 = s3 + pull * p[3], s4 + pull * p[4], s5 + pull * p[5]
        b0, b1, b2 = b0 + bend * u * u, b1 + bend * u * v, b2 + bend * v * v
        b3, b4, b5 = b3 + bend * u * w, b4 + bend * v * w, b5 + bend * w * w
    sums[0, 0], sums[1, 0], sums[1, 1], sums[1, 2] = total, gx, gy, gz
    sums[2, 0], sums[2, 1], sums[2, 2], sums[2, 3], sums[2, 4], sums[2, 5] = s0, s1, s2, s3, s4, s5
    sums[3, 0], sums[3, 1], sums[3, 2], sums[3, 3], sums[3, 4], sums[3, 5] = b0, b1, b2, b3, b4, b5


@subroutine_no_alloc
def _sum_any_axes(gaussians: GaussianSum, near: Near, count: int, sums: Array) -> None:
    """Add up the value, the gradient, the stiffness and the outer products of the slopes."""
    size, work = len(near.point), near.work
    for row in range(4):
        for entry in range(sums.shape[1]):
            sums[row, entry] = 0.0
    for m in range(count):
        k = np.uint64(near.found[m])
        value, pull, bend = near.profiles[0, m], near.profiles[1, m], near.profiles[2, m]
        sums[0, 0] += value
        for a in range(size):  # the offset, and the slope
            work[a, 0], work[a, 1] = gaussians.means[a, k] - near.point[a], 0.0
            for b in range(a + 1):
                precision = gaussians.precisions[a * (a + 1) // 2 + b, k]
                sums[2, a * (a + 1) // 2 + b] += pull * precision
                work[a, 1] += precision * work[b, 0]
                work[b, 1] += precision * work[a, 0] if b < a else 0.0
        for a in range(size):
            sums[1, a] += pull * work[a, 1]
            for b in range(a + 1):
                sums[3, a * (a + 1) // 2 + b] += bend * work[a, 1] * work[b, 1]


def evaluate_gaussians(gaussians: GaussianSum, lanes: Lanes, count: int, order: int) -> None:
    """Evaluate the first ``count`` points. Beyond all Gaussians, the density is zero."""
    sums = np.zeros((4, max(len(gaussians.precisions), 6)))
    _evaluate(gaussians, lanes, count, order, make_near(gaussians), sums)


@compiled_no_alloc
def _evaluate(
    gaussians: GaussianSum, lanes: Lanes, n_points: int, order: int, near: Near, sums: Array
) -> None:
    size = len(near.point)
    for t in range(tiles_of(n_points)):
        for i in range(lanes_in(t, n_points)):
            for a in range(size):
                near.point[a] = lanes.points[t, a, i]
            count = gather(gaussians, near)
            log_unit = weigh(gaussians, near, count)
            if not order:
                total = 0.0
                for m in range(count):
                    total += near.profiles[0, m]
                sums[0, 0] = total
            elif size > 3:
                _sum_any_axes(gaussians, near, count, sums)
            else:
                _sum_few_axes(gaussians, near, count, sums)
            covered = sums[0, 0] > 1e-12
            inverse = 1 / sums[0, 0] if covered else 0.0
            height = log_unit + log(sums[0, 0]) if covered else -np.inf
            lanes.values[t, 0, i] = lanes.values[t, 1, i] = height
            for a in range(size if order else 0):
                lanes.gradient[t, a, i] = sums[1, a] * inverse
                for b in range(a + 1):
                    entry, outer = (
                        a * (a + 1) // 2 + b,
                        lanes.gradient[t, a, i] * lanes.gradient[t, b, i],
                    )
                    lanes.stiffness[t, a, b, i] = sums[2, entry] * inverse if covered else a == b
                    lanes.hessian[t, a, b, i] = (sums[3, entry] - sums[2, entry]) * inverse - outer


def strongest_gaussians(
    gaussians: GaussianSum, groups: Array, points: Array
) -> tuple[Array, Array]:
    """Return the Gaussian that gives most at each point, or -1, and its group's share."""
    best, shares = np.full(len(points), -1), np.zeros(len(points))
    _strongest(gaussians, groups, points, make_near(gaussians), best, shares)
    return best, shares


@compiled_no_alloc
def _strongest(
    gaussians: GaussianSum, groups: Array, points: Array, near: Near, best: Array, shares: Array
) -> None:
    for i in range(len(points)):
        for a in range(len(near.point)):
            near.point[a] = points[i, a]
        count, top, mine, total = gather(gaussians, near), -np.inf, 0.0, 0.0
        for m in range(count):
            if near.logs[m] > top:
                top, best[i] = near.logs[m], near.found[m]
        for m in range(count):
            near.logs[m] = exp(near.logs[m] - top)
            total += near.logs[m]
        for m in range(count):
            mine += near.logs[m] * (groups[np.uint64(near.found[m])] == groups[best[i]])
        shares[i] = mine / (total + 1e-300)


@compiled
def rival_gaussians(gaussians: GaussianSum, basins: Array, own: Array) -> Array:
    """Return the strongest Gaussian (n, 2) of two other basins at each mean of ``own``, or -1."""
    near = make_near(gaussians)
    rivals, logs = np.full((len(own), 2), -1), np.full((len(own), 2), -np.inf)
    for i, k in enumerate(own):
        for a in range(len(near.point)):
            near.point[a] = gaussians.means[a, k]
        count, taken = gather(gaussians, near), -1
        for rank in range(2):
            for m in range(count):
                basin = basins[near.found[m]]
                if basin != basins[k] and basin != taken and near.logs[m] > logs[i, rank]:
                    rivals[i, rank], logs[i, rank] = near.found[m], near.logs[m]
            taken = basins[rivals[i, 0]]
    return rivals
