"""Cover the thin structures of a tile with flats: the smallest windows first, and grown onwards.

A flat that stands alone must beat the best that chance gives among all rows. One that goes on from
another is a single test, and needs far less (hysteresis, as in Canny's edge detector).
"""

from collections.abc import Callable

import numpy as np

from dlsddr.core.flats.windows import Flats, Tile, discover, follow
from dlsddr.core.jit import Array, concatenate, kernel, plain, take

#: The rows in a window.
WINDOWS = 12, 24, 48, 96, 192, 384, 768
# A curve whose single cubes stand out by more than the root of this is left to the spline. A sheet
# has more cubes around each, and needs a quarter as much.
_MOST_CROWDING = 5.0
# The windows of each size that hold a row: more where the rows are few, and time is to spare.
_WINDOWS_ON_A_ROW, _SPARE_WINDOWS = (2, 3), 2**18
_TESTS_FOR_A_ROW = 100
_ONWARD_BAR = 3.0
_LEAST_NEW = 0.15
_MOST_ROUNDS = 24
_BATCH_ROWS = 2**17


def find_flats(tile: Tile, n_rows: float, share: float, seed: int, fewest: int = 24) -> Flats:
    """Search one of the tiles that together have ``n_rows``, a ``share`` of the input's.

    A window has at least the ``fewest`` rows.
    """
    rng, is_covered = np.random.default_rng(seed), np.zeros(len(tile.points), bool)
    most = share * _MOST_CROWDING / tile.dim**2
    tries = np.clip(_SPARE_WINDOWS / n_rows, *_WINDOWS_ON_A_ROW)

    def accept(fits: tuple[Flats, Array], n_known: int | None) -> Flats:
        flats, members = fits
        # One flat's crowding is noisy, so its neighbours will have the last word.
        kept = np.flatnonzero(flats.crowding < 3 * most)
        kept = kept[np.argsort(-flats.significance[kept], kind="stable")]
        bars = _ONWARD_BAR if n_known is None else _bars(n_rows, n_known + np.arange(len(kept)))
        kept = kept[np.logical_and.accumulate(flats.significance[kept] > bars)]
        return take(flats, kept[_cover(plain(members[kept], np.int64), is_covered)])

    found: list[Flats] = []
    for k in (k for k in WINDOWS if fewest <= k <= len(tile.points)):
        is_seed = ~is_covered & (rng.random(len(is_covered)) < tries / k)
        n_known = sum(len(flats.centres) for flats in found)
        found.append(accept(_in_batches(discover, tile, tile.points[is_seed], k), n_known))
        front = concatenate(found)
        for _ in range(_MOST_ROUNDS):
            if not len((starts := _onwards(tile, front, is_covered)).centres):
                break
            found.append(front := accept(_in_batches(follow, tile, starts, k), None))
    flats = _evened(concatenate(found), tile)
    return take(flats, flats.crowding < most)


def _bars(n_rows: float, n_surer: Array) -> Array:
    """Return what chance gives among all tests, which surer flats lower (a step-down test)."""
    return np.sqrt(2 * np.log(_TESTS_FOR_A_ROW * n_rows / (n_surer + 1)))


def _evened(flats: Flats, tile: Tile) -> Flats:
    """Average the crowding among neighbours, and even out the steps between their half-widths."""
    index, ranks = tile.space.kd_tree(flats.centres), [*range(1, 4 * tile.dim + 2)]
    near, logs = index.query(flats.centres, ranks)[1], np.log(flats.half_widths)
    steps = np.nanmean((np.r_[logs, np.nan][near] - logs[:, None]).clip(-0.4, 0.4), axis=1)
    crowding = np.exp(np.nanmean(np.log(np.r_[flats.crowding, np.nan])[near], axis=1))
    return flats._replace(half_widths=flats.half_widths * np.exp(steps), crowding=crowding)


def refit_flats(tile: Tile, flats: Flats) -> Flats:
    """Fit the same windows to other weights, with no test."""
    centres, frames = flats.centres.copy(), flats.frames.copy()
    for k in np.unique(flats.windows).tolist():
        moved, _ = _in_batches(follow, tile, take(flats, own := flats.windows == k), k)
        centres[own], frames[own] = moved.centres, moved.frames
    return flats._replace(centres=centres, frames=frames)


def _in_batches(
    fit: Callable[..., tuple[Flats, Array]], tile: Tile, starts: Array | Flats, k: int
) -> tuple[Flats, Array]:
    count, step = len(starts.centres if isinstance(starts, Flats) else starts), _BATCH_ROWS // k
    runs = (slice(at, at + step) for at in range(0, max(count, 1), step))
    flats, members = zip(*(fit(tile, take(starts, run), k) for run in runs), strict=True)
    return concatenate(flats), np.concatenate(members)


def _onwards(tile: Tile, flats: Flats, is_covered: Array) -> Flats:
    """Return copies of the ``flats`` at their own ends, where rows are left to cover."""
    steps = 1.8 * flats.spreads[:, :, None] * flats.frames[:, : tile.dim]
    ends = (flats.centres[:, None] + np.concatenate([steps, -steps], axis=1)).reshape(-1, 3)
    is_open = ~is_covered[tile.index.query(ends, 4)[1]].all(axis=1)
    return take(flats, np.flatnonzero(is_open) // (2 * tile.dim))._replace(centres=ends[is_open])


@kernel
def _cover(members: Array, is_covered: Array) -> Array:
    """Take each flat in turn that has enough rows of its own, and mark its ``members`` (F, k)."""
    is_taken = np.zeros(len(members), np.bool_)
    for flat in range(len(members)):
        new = total = 0
        for row in members[flat]:
            total += row >= 0
            new += row >= 0 and not is_covered[row]
        is_taken[flat] = new > _LEAST_NEW * total
        for row in members[flat]:
            if is_taken[flat] and row >= 0:
                is_covered[row] = True
    return is_taken
