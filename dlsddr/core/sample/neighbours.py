"""Exact nearest neighbours in many columns, by matrix products."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array

# Sizes that suit the cache, set on `benchmarks.wide`: a tile's scores and rows, and a bucket's.
_TILE_VALUES, _TILE_ROWS, _BUCKET = 2**22, (256, 1024), 16


def half_squares(points: Array) -> Array:
    return np.einsum("na,na->n", points, points) / 2


def closeness(queries: Array, points: Array) -> Iterator[tuple[slice, Array]]:
    """Yield some of the ``queries`` (m, R) at a time, and their scores with the ``points`` (n, R).

    A score is the query's `half_squares` less half the squared distance. Its array is reused.
    """
    # One more column takes the points' lengths into the product.
    extended = np.column_stack([points, -half_squares(points)])
    step = int(np.clip(_TILE_VALUES // len(points), *_TILE_ROWS))
    tile = np.ones((min(step, len(queries)), extended.shape[1]), points.dtype)
    scores = np.empty((len(tile), len(points)), points.dtype)
    for start in range(0, len(queries), step):
        count = min(step, len(queries) - start)
        tile[:count, :-1] = queries[start : start + count]
        yield slice(start, start + count), np.matmul(tile[:count], extended.T, out=scores[:count])


class Neighbours(NamedTuple):
    """Each has the shape (n, k), with the nearest first."""

    rows: Array
    lags: Array  # half the squared distance, less that of the nearest


def nearest_others(count: int, points: Array, which: slice) -> Neighbours:
    """Return the ``count`` nearest other ``points`` (n, R) of those in ``which``."""
    own = np.arange(len(points))[which]
    found = Neighbours(*(np.empty((len(own), count), kind) for kind in (np.int32, np.float32)))
    for some, scores in closeness(points[which], points):
        scores[np.arange(len(scores)), own[some]] = -np.inf
        found.rows[some] = _highest(scores, count)
        best = np.take_along_axis(scores, found.rows[some], 1)
        found.lags[some] = best[:, :1] - best
    return found


def _highest(scores: Array, count: int) -> Array:
    rows, width = len(scores), scores.shape[1] // _BUCKET
    columns = np.broadcast_to(np.arange(scores.shape[1]), scores.shape)
    if width > 2 * count:
        # The best scores lie in the buckets with the best maxima, and those are quick to find.
        maxima = scores[:, : width * _BUCKET].reshape(rows, _BUCKET, width).max(axis=1)
        buckets = np.argpartition(maxima, -count)[:, -count:, None] + width * np.arange(_BUCKET)
        columns = np.hstack([buckets.reshape(rows, -1), columns[:, width * _BUCKET :]])
        scores = np.take_along_axis(scores, columns, 1)
    return np.take_along_axis(columns, np.argsort(-scores)[:, :count], 1)
