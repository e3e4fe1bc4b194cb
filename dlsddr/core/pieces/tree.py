"""A balanced tree of boxes around pieces. Its shape follows from their number alone."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dlsddr.core.jit import Array, inlined, kernel, lean

if TYPE_CHECKING:
    from dlsddr.core.pieces.pieces import Pieces

#: Pieces in a leaf.
LEAF = 16


@kernel
def plant_tree(items: Array) -> tuple[Array, Array]:
    """Order ``items`` (K, 2 D: mean, then extent) in place by halving; also return the boxes."""
    count, size = len(items), items.shape[1] // 2
    order, n_leaves = np.arange(count), (count + LEAF - 1) // LEAF
    boxes, waiting = np.empty((2 * n_leaves - 1, 2, size)), [(0, 0, n_leaves)]
    while waiting:
        node, first, last = waiting.pop()
        start, stop = first * LEAF, min(last * LEAF, count)
        widest, axis = -1.0, 0
        for a in range(size):
            low = near = narrow = np.inf
            high = far = wide = -np.inf
            for k in range(start, stop):
                mean, extent = items[k, a], items[k, size + a]
                low, high = min(low, mean - extent), max(high, mean + extent)
                near, far = min(near, mean), max(far, mean)
                narrow, wide = min(narrow, extent), max(wide, extent)
            boxes[node, 0, a], boxes[node, 1, a] = low, high
            if far - near > widest:
                widest, axis = far - near, a
            if wide - narrow > widest:
                widest, axis = wide - narrow, size + a
        if last - first > 1:
            middle = (first + last) // 2
            _select(items, order, axis, start, stop - 1, middle * LEAF)
            waiting.append((node + 2 * (middle - first), middle, last))
            waiting.append((node + 1, first, middle))
    return order, boxes


@lean
def _select(items: Array, order: Array, axis: int, low: int, high: int, place: int) -> None:
    """Hoare's selection: afterwards no item before ``place`` exceeds one from it on."""
    while low < high:
        pivot, i, j = items[(low + high) // 2, axis], low, high
        while i <= j:
            while items[i, axis] < pivot:
                i += 1
            while items[j, axis] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for a in range(items.shape[1]):
                    items[i, a], items[j, a] = items[j, a], items[i, a]
                i, j = i + 1, j - 1
        low, high = (i if place >= i else low), (j if place <= j else high)
        if j < place < i:
            break


@kernel
def nearest(pieces: Pieces, points: Array, limit: float) -> Array:
    """Return the piece whose mean is nearest to each point, or -1 if none is within ``limit``."""
    boxes, best = pieces.boxes, np.full(len(points), -1)
    for i in range(len(points)):
        least, waiting = limit * limit, [(0.0, 0, 0, (len(boxes) + 1) // 2)]
        while waiting:
            gap, node, first, last = waiting.pop()
            if not gap < least:
                continue
            middle = (first + last) >> 1
            for k in range(
                first * LEAF, min(last * LEAF, len(pieces.weights)) if middle == first else 0
            ):
                distance = 0.0
                for a in range(points.shape[1]):
                    distance += (pieces.means[a, k] - points[i, a]) ** 2
                if distance < least:
                    least, best[i] = distance, k
            if middle > first:
                one, two = node + 1, node + 2 * (middle - first)
                left = _gap(boxes, one, points, i), one, first, middle
                right = _gap(boxes, two, points, i), two, middle, last
                waiting.append(right if left[0] < right[0] else left)
                waiting.append(left if left[0] < right[0] else right)
    return best


@inlined
def _gap(boxes: Array, node: int, points: Array, i: int) -> float:
    total = 0.0
    for a in range(points.shape[1]):
        total += max(boxes[node, 0, a] - points[i, a], points[i, a] - boxes[node, 1, a], 0.0) ** 2
    return total
