"""The graph that gathers the rows in tiles, and looks for flats in each."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dlsddr.core.flats.claims import Claims, make_claims
from dlsddr.core.flats.need import needed_flats
from dlsddr.core.flats.search import WINDOWS, find_flats, refit_flats
from dlsddr.core.flats.tiles import Rows, cut_tiles, share_of_block
from dlsddr.core.flats.windows import Flats, Tile
from dlsddr.core.jit import concatenate
from dlsddr.core.sample.observations import rounding_steps
from dlsddr.core.sample.stream import Stream
from dlsddr.engine.sweep import LazyRows

# The rows that are searched, which bounds the time and a task's memory.
_MOST_ROWS, _TILE_ROWS = 2**22, 2**16
# In a smaller share, a structure that shows at all is one that the spline resolves.
_LEAST_SHARE = 1 / 8


class Searched(NamedTuple):
    windows: list[Flats | None]  # of each tile
    claims: Claims | None


def search_rows(
    rows: LazyRows, stream: Stream, ridge_dim: int, earlier: Searched | None = None
) -> Searched:
    """Find the flats of ridges, or for 0 those of clusters; or refit the ``earlier`` ones."""
    share = min(_MOST_ROWS / len(rows.points), 1)
    if share < _LEAST_SHARE or (earlier and not earlier.claims):
        return Searched([], None)
    count = share * len(rows.points)
    depth = max(int(np.ceil(np.log2(count / _TILE_ROWS))), 0)
    graph, blocks = rows.each_block("gather", partial(share_of_block, stream, share))
    tiles = graph.call("tile", partial(cut_tiles, depth), *blocks)
    search = partial(_search_tile, stream, ridge_dim, count, share)
    found = [
        graph.call("find-flats", partial(search, earlier and earlier.windows[at]), part)
        for at in range(2**depth)
        for part in [graph.call("shard", list.__getitem__, tiles, at)]
    ]
    windows, claims = zip(*graph.run(found, "flats"), strict=True)
    some = [each for each in claims if each]
    return Searched(list(windows), concatenate(some) if some else None)


def _search_tile(
    stream: Stream, ridge_dim: int, count: float, share: float, known: Flats | None, rows: Rows
) -> tuple[Flats | None, Claims | None]:
    # A cluster's curve must be covered even where it bends fast, but need not be smooth.
    fewest = WINDOWS[bool(ridge_dim)]
    if len(rows.points) < fewest:
        return None, None
    tile = Tile.of(*rows, stream.space, ridge_dim or 1)
    if known is None:
        found = find_flats(tile, count, share, stream.seed, fewest)
        found = needed_flats(tile, found, rounding_steps(stream.roundings or [None] * tile.size))
    else:
        found = refit_flats(tile, known)
    return found, make_claims(tile, found, stream.space, share) if len(found.centres) else None
