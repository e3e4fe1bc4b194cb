"""A bounding volume hierarchy of Gaussians, whose shape follows from their number alone."""

import numpy as np

from dlsddr.core.jit import Array, compiled, subroutine_no_alloc

#: The Gaussians in a leaf, which fill a few vectors. Stored models depend on it.
LEAF = 16


@compiled
def build_hierarchy(items: Array) -> tuple[Array, Array]:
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


@subroutine_no_alloc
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
