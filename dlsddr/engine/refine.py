"""Graphs that fit a density to every row, in passes that each add detail where it is asked for."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from operator import getitem

import dask
import numpy as np

from dlsddr.core.jit import Array, concatenate, take
from dlsddr.core.local import bins, splitting, windows
from dlsddr.core.local.bins import Bins, Patches, Windows
from dlsddr.core.local.merging import merge_gaussians
from dlsddr.core.local.pieces import Gaussians, build_pieces
from dlsddr.core.local.stream import Stream
from dlsddr.core.local.windows import Depth, Fitted
from dlsddr.core.sample.sampling import Block
from dlsddr.engine.sweep import LazyRows
from dlsddr.errors import InputError, warn

_MODEL_BYTES = 2**28
# Bins in one patch, in one pass unless the structure needs more, and in one tree of merges.
_MOST_BINS, _PASS_BINS, _SHARD_BINS = 2**20, 2**22, 2**20
_FIRST_BINS = 2**16, 2**18
_ROWS_PER_FIRST_BIN = 16
_TASKS = 64
_PASS_VALUES = 2**25
_MOST_ROUNDS = 12


def _most_pieces(size: int) -> int:
    limit = dask.config.get("dlsddr.model-bytes", _MODEL_BYTES)
    try:
        return dask.utils.parse_bytes(limit) // (8 * (2 + size * (size + 3) // 2))
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"dlsddr.model-bytes must be a size such as 512MiB, not {limit!r}."
        ) from None


def _warn_of_limit(count: int) -> None:
    warn(
        f"The model stopped at {count:,} pieces, though the rows hold more detail: raise "
        "dlsddr.model-bytes in Dask's configuration (up to 900MiB), or fit each region by itself."
    )


def refine_windows(rows: LazyRows, stream: Stream, bounds: Array, finest: int) -> Gaussians:
    """Halve windows within the working ``bounds`` (2, D), down to the level ``finest``."""
    size, waiting = bounds.shape[1], bins.root_windows(*bounds)
    final: list[Gaussians] = []
    # The first bins are few, as one task takes them all.
    most = int(np.clip(len(rows.points) // _ROWS_PER_FIRST_BIN, *_FIRST_BINS))
    depth = Depth(finest, len(rows.points) > _PASS_BINS)
    limit = _MOST_BINS // 2 if size == 3 else _MOST_BINS  # A window there takes twice the memory.
    while len(waiting.levels):
        patches, members = bins.make_patches(waiting)
        if final:
            most = min(limit, _PASS_BINS // len(members)) if depth.is_thrifty else limit
        decided, undecided = _halve_once(rows, stream, patches, members, most, depth)
        final.append(decided)
        waiting = undecided.windows
        count = sum(len(part.weights) for part in final)
        if len(waiting.levels) and count + 2 * len(waiting.levels) > _most_pieces(size):
            _warn_of_limit(count + len(waiting.levels))
            final.append(undecided.gaussians())
            break
    return concatenate(final)


def _halve_once(
    rows: LazyRows,
    stream: Stream,
    patches: Patches,
    members: list[Windows],
    most: int,
    depth: Depth,
) -> tuple[Gaussians, Fitted]:
    """Bin all rows, add the bins in a tree for each shard of the patches, and refine each patch."""
    count, size = patches.corners.shape
    expected = min(
        len(rows.points), max(count * most, 4**size * sum(len(m.levels) for m in members))
    )
    edges = np.linspace(0, count, min(count, -(-expected // _SHARD_BINS)) + 1).astype(int).tolist()
    graph, binned = rows.each_block("bin", partial(_bin_block, stream, patches, most, edges))
    answers, step = [], -(-count // _TASKS)
    for shard, (first, last) in enumerate(pairwise(edges)):
        parts = [graph.call("shard", getitem, block, shard) for block in binned]
        # In pairs, as bins may hardly shrink when they are added.
        total = graph.reduce("merge-bin", partial(bins.merge_bins, size, most), parts, fan_in=2)
        for start in range(first, last, step):
            some = slice(start, min(start + step, last))
            work = partial(_refine_patches, start, members[some], patches.corners[some], depth)
            answers.append(graph.call("refine", work, total))
    decided, undecided = map(concatenate, zip(*graph.run(answers, "refine"), strict=True))
    return decided, windows.add_shares(undecided)


def _bin_block(
    stream: Stream, patches: Patches, most: int, edges: list[int], block: Block
) -> list[Bins]:
    counted = bins.bin_points(*stream(block)[:3], patches, most)
    return [bins.take_patches(counted, *run) for run in pairwise(edges)]


def _refine_patches(
    first: int, members: Sequence[Windows], corners: Array, depth: Depth, counted: Bins
) -> tuple[Gaussians, Fitted]:
    answers = [
        windows.refine_patch(
            *patch, bins.take_patches(counted, p, p + 1), int(counted.shifts[p]), depth
        )
        for p, patch in enumerate(zip(members, corners, strict=True), first)
    ]
    decided, undecided = map(concatenate, zip(*answers, strict=True))
    return merge_gaussians(windows.add_shares(decided).gaussians()), undecided


def split_gaussians(rows: LazyRows, stream: Stream, start: Gaussians, floor: Array) -> Gaussians:
    """Refit the pieces to all rows, and try each on its own, until none is better split."""
    size, model, untried = len(floor), start, np.ones(len(start.weights), bool)
    for turn in range(_MOST_ROUNDS + 1):
        pieces, order = build_pieces(*model)
        wanted = np.minimum(pieces.weights, splitting.OWN_ROWS) * untried[order]
        is_last = turn == _MOST_ROUNDS or len(order) > _most_pieces(size)
        tried = (wanted > 0) & (np.cumsum(wanted) * size <= _PASS_VALUES) & (not is_last)
        rates = np.r_[tried * wanted / pieces.weights, turn == 0]
        graph, parts = rows.each_block("share", splitting.Sharing(stream, pieces, rates, turn))
        shared = graph.reduce("merge-share", splitting.merge_shared, parts)
        refit = graph.call("refit", partial(splitting.refit_pieces, pieces, floor), shared)
        groups = np.array_split(np.flatnonzero(rates), np.clip(np.count_nonzero(rates), 1, _TASKS))
        split = partial(splitting.split_pieces, floor, stream.seed + turn)
        (alive, model), *found = graph.run(
            [refit, *(graph.call("split", split, g, shared) for g in groups)], "refine"
        )
        parents = {owner: parts for some in found for owner, parts in some.items()}
        whole = ~np.isin(alive, list(parents))
        fresh = [np.full(len(parts.weights), again) for parts, again in parents.values()]
        untried = np.concatenate([(untried[order] & ~tried)[alive][whole], *fresh])
        model = concatenate([take(model, whole), *(parts for parts, _ in parents.values())])
        if is_last and untried.any():
            _warn_of_limit(len(untried))
        if is_last or not untried.any():
            break
    return model
