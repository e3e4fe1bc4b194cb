"""Cut the rows into tiles of equal numbers. They need no halo, as flats reach over borders."""

from typing import NamedTuple

import numpy as np

from dlsddr.core.jit import Array, concatenate, take
from dlsddr.core.sample.observations import distinct_rows
from dlsddr.core.sample.sampling import Block
from dlsddr.core.sample.stream import Stream


class Rows(NamedTuple):
    points: Array  # (n, D) in working coordinates
    weights: Array  # (n,)


def share_of_block(stream: Stream, share: float, block: Block) -> Rows:
    """Return a random ``share`` of the prepared rows, in which equal rows stay together."""
    rows = stream(block)
    kept = rows.hashes < share * 2.0**62
    return Rows(stream.space.wrap(rows.points[kept]), rows.weights[kept])


def cut_tiles(depth: int, *blocks: Rows) -> list[Rows]:
    """Halve the distinct rows ``depth`` times, across their widest column."""
    tiles = [Rows(*distinct_rows(*concatenate(blocks)))]
    for _ in range(depth):
        tiles = [half for tile in tiles for half in _halves(tile)]
    return tiles


def _halves(rows: Rows) -> list[Rows]:
    if len(rows.points) < 2:
        return [rows, take(rows, slice(0))]
    column = rows.points[:, rows.points.std(axis=0).argmax()]
    is_low = column < np.median(column)
    return [take(rows, is_low), take(rows, ~is_low)]
