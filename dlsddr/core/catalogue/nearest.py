"""The nearest place on any curve or sheet, by branch and bound in a hierarchy of boxes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dlsddr.core.catalogue.pieces import Pieces
from dlsddr.core.gaussians.boxes import LEAF, build_hierarchy
from dlsddr.core.jit import Array, compiled, inlined, plain, subroutine_no_alloc
from dlsddr.core.sample.sampling import finite_rows

# A limit of time: the periodic axes along which both images of a piece are tried.
_MOST_AMBIGUOUS = 8
# Rows that are searched together, so that their temporaries stay small beside the block.
_BATCH_ROWS = 65_536


class _Index(NamedTuple):
    order: Array  # (K,) the pieces as the boxes have them; the next three are in that order
    middles: Array  # (K, 2 E) the middle of each one's box, and then half its sides
    starts: Array  # (K, E)
    legs: Array  # (K, 2, E) a segment's second is zero
    boxes: Array  # (B, 2, E)


@dataclass(frozen=True, repr=False)
class NearestFinder:
    """Gives each row its ``nearest_id``, ``nearest_distance``, and on a curve its ``position``.

    For the widths, a row that lies beside the ridge and not beyond its end also gets the nearest
    ``vertex``, and its distance ``across``.
    """

    pieces: Pieces

    def __getstate__(self) -> dict[str, Pieces]:
        return {"pieces": self.pieces}

    @cached_property
    def _index(self) -> _Index:
        starts, legs = self.pieces.starts, self.pieces.legs
        low, high = legs.min(axis=1).clip(max=0), legs.max(axis=1).clip(0)
        middles = plain(np.c_[starts + (low + high) / 2, (high - low) / 2])
        order, boxes = build_hierarchy(middles)
        legs = np.pad(legs[order], [(0, 0), (0, 2 - legs.shape[1]), (0, 0)])
        return _Index(order, middles, plain(starts[order]), plain(legs), boxes)

    @cached_property
    def _shapes(self) -> tuple[Array, Array, Array]:
        """Each piece's tangents and size, and the size of all before it in its owner."""
        sizes, owners = self.pieces.sizes, self.pieces.owners
        passed = np.cumsum(sizes) - sizes
        return self.pieces.tangents, sizes, passed - passed[owners.searchsorted(owners)]

    def __call__(self, block: Array) -> dict[str, Array]:
        out = {name: np.full(len(block), -1, np.int32) for name in ("nearest_id", "vertex")}
        lengths = ["nearest_distance", "across"] + ["position"] * (self.pieces.legs.shape[1] == 1)
        out |= {name: np.full(len(block), np.nan) for name in lengths}
        for start in range(0, len(block) if len(self.pieces.owners) else 0, _BATCH_ROWS):
            points = self.pieces.metric.embed(block[start : start + _BATCH_ROWS])
            usable = np.flatnonzero(finite_rows(points, 1e150))
            for name, values in self._measure(plain(points.take(usable, axis=0))).items():
                if name in out:
                    out[name][start + usable] = values
        return out

    def _measure(self, points: Array) -> dict[str, Array]:
        (metric, owners, corners, starts, legs), index = self.pieces, self._index
        found, shares = _search(*index[1:], plain(metric.space.periods), points)
        found, shares = index.order[found], shares[:, : legs.shape[1]]
        (tangents, sizes, passed), legs = self._shapes, legs.take(found, axis=0)
        feet = metric.onto_sphere(starts.take(found, 0) + np.einsum("nd,nda->na", shares, legs))
        distances = metric.lengths(ways := metric.space.between(feet, points))
        beyond = np.square(np.einsum("nda,na->nd", tangents.take(found, axis=0), ways)).sum(axis=1)
        is_beside = 4 * beyond <= np.einsum("na,na->n", legs[:, 0], legs[:, 0])
        corner = np.c_[1 - shares.sum(axis=1), shares].argmax(axis=1)
        return {
            "nearest_id": owners[found],
            "nearest_distance": distances,
            "position": passed[found] + shares[:, 0] * sizes[found],
            "vertex": np.where(is_beside, corners[found, corner], -1),
            "across": np.sqrt((distances**2 - beyond).clip(0)),
        }


@compiled
def _search(
    middles: Array, starts: Array, legs: Array, boxes: Array, periods: Array, points: Array
) -> tuple[Array, Array]:
    """Return the nearest piece, and the shares (n, 2) of its legs that lead to the place."""
    found, shares = np.zeros(len(points), np.int64), np.zeros((len(points), 2))
    waiting, gaps = np.empty((64, 3), np.int64), np.empty(64)
    for row in range(len(points)):
        point, best, top = points[row], np.inf, 0
        waiting[0, 0], waiting[0, 1], waiting[0, 2], gaps[0] = 0, 0, (len(boxes) + 1) // 2, 0.0
        while top >= 0:
            node, first, last, gap = waiting[top, 0], waiting[top, 1], waiting[top, 2], gaps[top]
            top -= 1
            if gap < best and last - first > 1:
                middle = (first + last) // 2
                other = node + 2 * (middle - first)
                low = _to_box(boxes, node + 1, periods, point)
                high = _to_box(boxes, other, periods, point)
                a, b = (top + 2, top + 1) if low <= high else (top + 1, top + 2)
                waiting[a, 0], waiting[a, 1], waiting[a, 2], gaps[a] = node + 1, first, middle, low
                waiting[b, 0], waiting[b, 1], waiting[b, 2], gaps[b] = other, middle, last, high
                top += 2
            elif gap < best:
                for k in range(first * LEAF, min(last * LEAF, len(starts))):
                    square, s, t = _to_piece(middles, starts, legs, k, periods, point, best)
                    if square < best:
                        best, found[row], shares[row, 0], shares[row, 1] = square, k, s, t
    return found, shares


@inlined
def _wrapped(way: float, period: float) -> float:
    return way - period * np.rint(way / period) if period > 0 else way


@inlined
def _to_box(boxes: Array, node: int, periods: Array, point: Array) -> float:
    square = 0.0
    for a in range(len(point)):
        low, high = boxes[node, 0, a], boxes[node, 1, a]
        way = abs(_wrapped(point[a] - (low + high) / 2, periods[a]))
        square += max(way - (high - low) / 2, 0.0) ** 2
    return square


@subroutine_no_alloc
def _to_piece(
    middles: Array, starts: Array, legs: Array, k: int, periods: Array, point: Array, best: float
) -> tuple[float, float, float]:
    """Half a period away, either image of the piece may be the nearer."""
    size, least, ambiguous, s, t = len(point), 0.0, 0, 0.0, 0.0
    for a in range(size):
        way = abs(_wrapped(point[a] - middles[k, a], periods[a]))
        least += max(way - middles[k, size + a], 0.0) ** 2
        ambiguous += 0 < periods[a] < 2 * (way + middles[k, size + a])
    for image in range(1 << min(ambiguous, _MOST_AMBIGUOUS) if least < best else 0):
        uu = uv = vv = uw = vw = ww = 0.0
        for a in range(size):
            way = _wrapped(point[a] - middles[k, a], periods[a])
            if 0 < periods[a] < 2 * (abs(way) + middles[k, size + a]):
                way, image = way - np.sign(way) * periods[a] * (image & 1), image >> 1
            u, v, w = legs[k, 0, a], legs[k, 1, a], way + (middles[k, a] - starts[k, a])
            uu, uv, vv = uu + u * u, uv + u * v, vv + v * v
            uw, vw, ww = uw + u * w, vw + v * w, ww + w * w
        x, y = _on_triangle(uu, uv, vv, uw, vw)
        square = ww + x * (x * uu + 2 * y * uv - 2 * uw) + y * (y * vv - 2 * vw)
        if square < best:
            best, s, t = square, x, y
    return best, s, t


@inlined
def _share(part: float, whole: float) -> float:
    return min(max(part / whole, 0.0), 1.0) if whole > 0 else 0.0


@inlined
def _on_triangle(uu: float, uv: float, vv: float, uw: float, vw: float) -> tuple[float, float]:
    """Return the (s, t) at which s u + t v is nearest to w, from their products."""
    if vv == 0:
        return _share(uw, uu), 0.0
    area, s, t = uu * vv - uv * uv, vv * uw - uv * vw, uu * vw - uv * uw
    if area > 0 and min(s, t) >= 0 and s + t <= area:
        return s / area, t / area
    s, t, r = _share(uw, uu), _share(vw, vv), _share(uw - vw + vv - uv, uu - 2 * uv + vv)
    first, second = s * (s * uu - 2 * uw), t * (t * vv - 2 * vw)
    third = r * (r * uu + 2 * (1 - r) * uv - 2 * uw) + (1 - r) * ((1 - r) * vv - 2 * vw)
    if third < min(first, second):
        return r, 1 - r
    return (s, 0.0) if first <= second else (0.0, t)
