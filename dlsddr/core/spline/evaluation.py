"""Read a spline at points: its derivatives, and the leaves around."""

from functools import cache

import numpy as np

from dlsddr.core.jit import (
    F32,
    LANES,
    Array,
    compiled,
    compiled_no_alloc,
    highest_bit,
    inlined,
    plain,
    subroutine,
    subroutine_no_alloc,
)
from dlsddr.core.lanes import Lanes, lanes_in, load, tiles_of, unload
from dlsddr.core.spline.basis import REACHING, SIDE, basis_at, grid
from dlsddr.core.spline.lattice import DEEPEST
from dlsddr.core.spline.octree import Deep, Octree

# A point's place is held as a whole number, with this many bits below a root's side.
_BITS = DEEPEST + 11


@inlined
def _axis(tree: Octree, x: float, axis: int) -> int:
    """Return a coordinate as a whole number, which is negative beyond the roots."""
    origin, sides, roots, wraps = tree.lattice
    place = (x - origin[axis]) / sides[axis]
    if wraps[axis]:
        place = min(place - roots[axis] * np.floor(place / roots[axis]), roots[axis] - 1e-14)
    return np.int64(place * 2.0**_BITS) if 0 <= place < roots[axis] else -1  # type: ignore[return-value]


@inlined
def _place(tree: Octree, points: Array, i: int) -> tuple[int, int, int]:
    """Return the place of column ``i`` of ``points``, with zeros before it up to three axes."""
    size = len(points)
    x = _axis(tree, points[0, i], 0) if size > 2 else 0
    y = _axis(tree, points[size - 2, i], size - 2) if size > 1 else 0
    return x, y, _axis(tree, points[size - 1, i], size - 1)


@inlined
def _root(tree: Octree, x: int, y: int, z: int) -> int:
    roots = tree.lattice.roots
    return ((x >> _BITS) * roots[max(len(roots) - 2, 0)] + (y >> _BITS)) * roots[-1] + (z >> _BITS)


@inlined
def _half(x: int, y: int, z: int, bits: int) -> int:
    return (x >> bits - 1 & 1) << 2 | (y >> bits - 1 & 1) << 1 | z >> bits - 1 & 1


@inlined
def _descend(
    tree: Octree, x: int, y: int, z: int, known: Array, path: Array
) -> tuple[int, int, int]:
    """Return the deepest brick at a place within the roots, its half there, and its side's bits.

    The search resumes from the ``known`` path, which has a brick for each number of bits, and then
    its place and its fewest bits. The new one is written to ``path``, which may be the same.
    """
    apart = x ^ known[_BITS + 1] | y ^ known[_BITS + 2] | z ^ known[_BITS + 3]
    bits = max(highest_bit(apart | 1) + 1, known[_BITS + 4])
    brick = known[np.uint64(bits)] if bits <= _BITS else _root(tree, x, y, z)
    bits = min(bits, _BITS)
    while True:
        path[np.uint64(bits)], half = brick, _half(x, y, z, bits)
        child = tree.children[np.uint64(brick), np.uint64(half)]
        if child < 0:
            path[_BITS + 1], path[_BITS + 2], path[_BITS + 3], path[_BITS + 4] = x, y, z, bits
            return brick, half, bits
        brick, bits = child, bits - 1


@subroutine
def _no_path() -> Array:
    return np.full(_BITS + 5, _BITS + 1)


@subroutine_no_alloc
def _subdivide_one(coarse: Array, half: int, cube: Array) -> None:
    """Fill in the ``cube`` of a half of a brick, axis by axis, as `subdivide` does for many."""
    step, u, even, mid, low = 1, np.uint64, F32(0.5), F32(0.75), F32(0.125)
    while step < len(cube):
        for outer in range(0, len(cube), REACHING * step):
            for at in range(outer, outer + step):
                first = at + 2 * step * (half & 1)
                a, b, c = coarse[u(first)], coarse[u(first + step)], coarse[u(first + 2 * step)]
                d, e = coarse[u(first + 3 * step)], coarse[u(first + 4 * step)]
                cube[u(at)], cube[u(at + 2 * step)] = even * (a + b), even * (b + c)
                cube[u(at + 4 * step)], cube[u(at + 6 * step)] = even * (c + d), even * (d + e)
                cube[u(at + step)] = mid * b + low * (a + c)
                cube[u(at + 3 * step)] = mid * c + low * (b + d)
                cube[u(at + 5 * step)] = mid * d + low * (c + e)
        step, half, coarse = step * REACHING, half >> 1, cube


@subroutine_no_alloc
def _work_out(tree: Octree, deep: Deep, path: Array, cubes: Array, aheads: Array) -> None:
    """Fill in the ``cubes`` and ``aheads`` of the bricks on a ``path``, as far as they are new."""
    x, y, z, bits = path[_BITS + 1], path[_BITS + 2], path[_BITS + 3], path[_BITS + 4]
    n_halves = aheads.shape[1]
    for top in range(bits, _BITS + 1):
        if aheads[top, 0] == path[top] or path[top] < len(tree.cubes):
            break
    if aheads[top, 0] != path[top]:
        for node in range(cubes.shape[1]):
            cubes[top, node] = tree.cubes[path[top], node]
        for step in range(n_halves):
            aheads[top, step] = deep.ahead[path[top], step]
    for level in range(top - 1, bits - 1, -1):
        half = _half(x, y, z, level + 1)
        for step in range(n_halves):
            parent = aheads[level + 1, half & step]
            aheads[level, step] = tree.children[parent, half ^ step] if parent >= 0 else -1
        cube, own, u = cubes[level], deep.corrections, np.uint64
        _subdivide_one(cubes[level + 1], half, cube)
        for row in range(0, len(cube), REACHING):
            step, within = deep.owners[0, u(row)], deep.owners[1, u(row)]
            one, two = aheads[level, u(step)], aheads[level, u(step + 1)]
            if one >= 0:
                for k in range(SIDE):
                    cube[u(row + k)] += own[u(one), u(within + k)]
            if two >= 0:
                for k in range(REACHING - SIDE):
                    cube[u(row + SIDE + k)] += own[u(two), u(within + k)]


def _neighbourhoods(tree: Octree, points: Array, count: int) -> tuple[Array, Array]:
    """Return the coefficients (T, 4 ** D, lanes) that reach the first ``count`` tiled ``points``.

    Also return (T, D + 2, lanes) each one's place in its cell, the cells to a root's side, and
    whether it is within the roots.
    """
    tiles, size = tiles_of(count), points.shape[1]
    # Rows of another length than a power of two do not compete for the same lines of the cache.
    found = np.empty((tiles, SIDE**size, LANES + 16), F32), np.empty((tiles, size + 2, LANES))
    work = np.empty((_BITS + 1, REACHING**size), F32), np.full((_BITS + 1, 2**size), -1)
    deep = tree.deep if len(tree.cubes) < len(tree.children) else None  # or it is not compiled
    _gather(tree, deep, points, count, *found, _no_path(), *work)
    return found


@compiled_no_alloc
def _gather(
    tree: Octree,
    deep: Deep | None,
    points: Array,
    count: int,
    coefficients: Array,
    places: Array,
    path: Array,
    cubes: Array,
    aheads: Array,
) -> None:
    size = points.shape[1]
    for t in range(tiles_of(count)):
        out, place = coefficients[t], places[t]
        for i in range(lanes_in(t, count)):
            x, y, z = _place(tree, points[t], i)
            place[size + 1, i] = x | y | z >= 0
            if x | y | z < 0:
                _gather_beyond(tree, points[t], i, out, place)
                continue
            brick, _, bits = _descend(tree, x, y, z, path, path)
            cube = tree.cubes[np.uint64(min(brick, len(tree.cubes) - 1))]
            if deep is not None and brick >= len(tree.cubes):
                _work_out(tree, deep, path, cubes, aheads)
                cube = cubes[bits]
            bits -= 2
            first = ((x >> bits & 3) * REACHING + (y >> bits & 3)) * REACHING + (z >> bits & 3)
            inverse, within = 1 / (1 << bits), (1 << bits) - 1
            place[0, i] = (x & within) * inverse
            place[max(size - 2, 0), i] = (y & within) * inverse
            place[size - 1, i], place[size, i] = (z & within) * inverse, inverse * 2.0**_BITS
            for row in range(len(out) >> 2):
                start = first + ((row >> 2) * REACHING + (row & 3)) * REACHING
                for k in range(SIDE):
                    out[np.uint64(4 * row + k), i] = cube[np.uint64(start + k)]


@subroutine_no_alloc
def _gather_beyond(tree: Octree, points: Array, i: int, coefficients: Array, places: Array) -> None:
    size, (origin, sides, roots, _) = len(points), tree.lattice
    coefficients[:, i], places[size, i] = tree.top, SIDE
    for a in range(size):
        place = max(min((points[a, i] - origin[a]) / sides[a] - roots[a] / 2, 1e15), -1e15) * SIDE
        places[a, i] = place - np.floor(place)
        for node in range(len(coefficients)):
            offset = np.floor(place) + (node >> 2 * (size - 1 - a) & 3) - 1
            coefficients[node, i] -= offset * offset * tree.precisions[a] / 2


@subroutine_no_alloc
def _fill_weights(places: Array, cells: Array, side: float, n: int, weights: Array) -> None:
    """Fill in the four B-splines on one axis and their two derivatives, (3, 4, lanes)."""
    for i in range(n):
        t, s = places[i], 1 - places[i]
        weights[0, 0, i], weights[0, 1, i] = s * s * s / 6, 2 / 3 - t * t * (1 - t / 2)
        weights[0, 3, i], weights[0, 2, i] = t * t * t / 6, 2 / 3 - s * s * (1 - s / 2)
    for i in range(n):
        t, s, once = places[i], 1 - places[i], cells[i] / side
        weights[1, 0, i], weights[1, 1, i] = -once * s * s / 2, once * t * (1.5 * t - 2)
        weights[1, 3, i], weights[1, 2, i] = once * t * t / 2, -once * s * (1.5 * s - 2)
    for i in range(n):
        t, s, twice = places[i], 1 - places[i], (cells[i] / side) ** 2
        weights[2, 0, i], weights[2, 1, i] = twice * s, twice * (3 * t - 2)
        weights[2, 3, i], weights[2, 2, i] = twice * t, twice * (3 * s - 2)


@subroutine_no_alloc
def _contract(given: Array, count: int, weights: Array, n: int, out: Array) -> None:
    """Sum over the last axis of ``4 * count`` nodes."""
    for j in range(count):
        for i in range(n):
            low = weights[0, i] * given[4 * j, i] + weights[1, i] * given[4 * j + 1, i]
            high = weights[2, i] * given[4 * j + 2, i] + weights[3, i] * given[4 * j + 3, i]
            out[j, i] = low + high


def evaluate_spline(tree: Octree, lanes: Lanes, count: int, order: int) -> None:
    """Evaluate the first ``count`` points. With any ``order``, both derivatives are given.

    The remoteness is the squared side of the cell, and infinite beyond the roots.
    """
    work = np.empty((lanes.points.shape[1], 3, SIDE, LANES)), np.empty((2, SIDE * SIDE, LANES))
    around = _neighbourhoods(tree, lanes.points, count)
    _interpolate(*around, tree.lattice.sides, lanes, count, 2 if order else 0, *work)


@compiled_no_alloc
def _interpolate(
    coefficients: Array,
    tiled_places: Array,
    sides: Array,
    lanes: Lanes,
    count: int,
    most: int,
    weights: Array,
    partial: Array,
) -> None:
    size = len(sides)
    for t in range(tiles_of(count)):
        n, places, values = lanes_in(t, count), tiled_places[t], lanes.values[t]
        for a in range(size):
            _fill_weights(places[a], places[size], sides[a], n, weights[a])
        for r in range(most + 1):  # the orders on the last axis, the one before, and the first
            _contract(coefficients[t], 1 << 2 * (size - 1), weights[size - 1, r], n, partial[0])
            for q in range(most - r + 1 if size > 1 else 1):
                if size > 1:
                    _contract(partial[0], 1 << 2 * (size - 2), weights[size - 2, q], n, partial[1])
                for p in range(most - r - q + 1 if size > 2 else 1):
                    if size > 2:
                        _contract(partial[1], size - 2, weights[0, p], n, partial[1, SIDE:])
                    value = partial[min(size - 1, 1), SIDE if size > 2 else 0]
                    high = size - (1 if r else 2 if q else 3)
                    low, total = size - (3 if p else 2 if q else 1), p + q + r
                    out = values[0] if not total else lanes.gradient[t, high]
                    out = lanes.hessian[t, high, low] if total == 2 else out
                    for i in range(n):
                        out[i] = value[i]
        for i in range(n):
            values[1, i] = values[0, i]
            values[2, i] = (sides[0] / places[size, i]) ** 2 if places[size + 1, i] else np.inf
        for a in range(size if most else 0):
            for b in range(a + 1):
                for i in range(n):
                    sharpness = places[size, i] / (2.0 * sides[a])
                    lanes.stiffness[t, a, b, i] = (a == b) * sharpness * sharpness


def spline_ratios(tree: Octree, indices: Array, points: Array) -> Array:
    """Return the density's derivatives ``indices`` (P, D) over the density at ``points``, (n, P).

    No axis may be differentiated more than three times.
    """
    count, size = points.shape
    load(tiles := np.empty((tiles_of(count), size, LANES)), plain(points))
    around = _neighbourhoods(tree, tiles, count)
    coefficients, places = (unload(part[..., :LANES], count).T.copy() for part in around)

    @cache
    def of_log(index: tuple[int, ...]) -> Array:
        values = coefficients.reshape(*[SIDE] * size, len(points))
        for axis, order in enumerate(index):
            weights = basis_at(places[axis], order).T
            values = np.einsum("j...n,jn->...n", values, weights)
            values *= (places[size] / tree.lattice.sides[axis]) ** order
        return values

    @cache
    def ratio(axes: tuple[int, ...]) -> Array | float:
        """Apply Leibniz's rule to the derivative of p along the first axis, p times log p's."""
        total: Array | float = 0.0 if axes else 1.0
        for is_taken in grid(2, len(axes)).astype(bool) if axes else ():
            if is_taken[0]:
                taken, rest = np.array(axes)[is_taken], np.array(axes)[~is_taken]
                total += of_log(tuple(np.bincount(taken, minlength=size))) * ratio(tuple(rest))
        return total

    return np.column_stack([ratio(tuple(np.repeat(np.arange(size), j))) for j in indices])


@compiled
def find_leaves(tree: Octree, points: Array) -> tuple[Array, Array]:
    """Return the leaf at each of ``points`` (D, n), or -1, and its side over that of a root."""
    leaves, sides = np.full(points.shape[1], -1), np.full(points.shape[1], np.inf)
    path = _no_path()
    for i in range(len(leaves)):
        x, y, z = _place(tree, points, i)
        if x | y | z >= 0:
            brick, half, bits = _descend(tree, x, y, z, path, path)
            leaves[i], sides[i] = (brick << len(points)) + half, (1 << bits) / 2.0 ** (_BITS + 1)
    return leaves, sides


@compiled
def leaf_shares(tree: Octree, groups: Array, points: Array, widest: float) -> tuple[Array, Array]:
    """Return the leaf at each of ``points`` (D, n), and its group's share of those around.

    Shares are interpolated linearly between the leaves' middles. Leaves of the group -1 have none.
    The leaf is -1 beyond the roots, and where its side is over ``widest``.
    """
    (size, n), (_, sides, roots, wraps) = points.shape, tree.lattice
    leaves, shares = np.full(n, -1), np.zeros(n)
    moved, nearness = np.zeros((3, 2), np.int64), np.ones((3, 2))
    path, aside = _no_path(), _no_path()
    # A bit for each corner of a leaf that is known to have no other group around it.
    inland = np.zeros(len(groups), np.uint8)
    for i in range(n):
        place = _place(tree, points, i)
        if place[0] | place[1] | place[2] < 0:
            continue
        brick, half, bits = _descend(tree, place[0], place[1], place[2], path, path)
        step, own, total = 1 << bits - 1, 0.0, 0.0
        if step * sides[0] > widest * 2.0**_BITS:
            continue
        leaves[i] = (brick << size) + half
        group, mark = groups[leaves[i]], 1 << _half(place[0], place[1], place[2], bits - 1)
        if inland[leaves[i]] & mark:
            shares[i] = 1.0
            continue
        for a in range(size):
            axis, end = a + 3 - size, roots[a] << _BITS
            offset = (place[axis] & step - 1) / step - 0.5
            other = place[axis] + (step if offset >= 0 else -step)
            other = other % end if wraps[a] else min(max(other, 0), end - 1)
            moved[axis, 0], moved[axis, 1] = place[axis], other
            nearness[axis, 0], nearness[axis, 1] = 1 - abs(offset), abs(offset)
        is_inland = group >= 0
        for corner in range(1 << size if group >= 0 else 0):
            p, q, r = corner >> 2, corner >> 1 & 1, corner & 1
            brick, half, theirs = _descend(tree, moved[0, p], moved[1, q], moved[2, r], path, aside)
            found = groups[np.uint64((brick << size) + half)]
            weight = nearness[0, p] * nearness[1, q] * nearness[2, r]
            own, total = own + weight * (found == group), total + weight * (found >= 0)
            is_inland &= (theirs >= bits) & ((found == group) | (found < 0))
        shares[i] = 1.0 if is_inland else own / (total + 1e-300)
        inland[leaves[i]] |= mark * is_inland
    return leaves, shares
