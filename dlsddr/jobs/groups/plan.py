"""Count the rows of each group, and cut the groups into batches."""

import zlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from dlsddr.core.sample.sampling import Block
from dlsddr.engine.sweep import LazyRows
from dlsddr.io.table.leaves import is_number

# A group of more values is fitted across the workers, and a batch of small ones has about so many.
_LARGE_VALUES = 2**20
# Short of that there are so many batches: enough for some dozen workers, and few to store.
_BATCHES = 48
# In rows, about what a fit costs however few it has.
_FIT_ROWS = 20_000


class GroupCounts(NamedTuple):
    sizes: np.ndarray  # (G + 1,) the last is of the rows in no group
    spans: np.ndarray  # (blocks, 2) the least and the greatest group in each block
    checksum: int


class Batch(NamedTuple):
    number: int
    first: int  # its groups
    stop: int
    is_large: bool  # then it has one


def plain_names(values: pa.Array) -> list[Any]:
    """Return the groups' names as JSON can hold them. Dates become text."""
    is_plain = (is_number(values.type) and not pa.types.is_decimal(values.type)) or (
        values.type in (pa.bool_(), pa.string())
    )
    return values.to_pylist() if is_plain else list(map(str, values.to_pylist()))


def name_key(name: Any) -> str:
    """One file may have 7 where another has 7.0 or "7"."""
    return str(int(name) if isinstance(name, float) and name.is_integer() else name)


def count_groups(codes: LazyRows, count: int) -> GroupCounts:
    return codes.sweep("groups", partial(_count_block, count), _merge)


def _count_block(count: int, block: Block) -> GroupCounts:
    codes = np.ascontiguousarray(block.points, np.int32)
    checksum = zlib.crc32(codes.data, block.number)
    span = codes.min(initial=count), codes[codes < count].max(initial=-1)
    return GroupCounts(np.bincount(codes, minlength=count + 1), np.array([span]), checksum)


def _merge(*parts: GroupCounts) -> GroupCounts:
    sizes, spans, checksums = zip(*parts, strict=True)
    return GroupCounts(np.sum(sizes, axis=0), np.vstack(spans), sum(checksums))


def plan_batches(sizes: np.ndarray, n_features: int) -> list[Batch]:
    """They depend on the ``sizes`` (G,) alone, so a job may resume on other workers."""
    is_large = sizes * n_features > _LARGE_VALUES
    costs = np.where(is_large, 0, sizes + _FIT_ROWS)
    by_cost = (np.cumsum(costs) - costs) * _BATCHES // max(costs.sum(), 1)
    by_room = np.cumsum(sizes * ~is_large) * n_features // _LARGE_VALUES
    steps = np.diff(by_cost) + np.diff(by_room) + is_large[1:] + is_large[:-1]
    edges = [0, *(np.flatnonzero(steps) + 1).tolist(), len(sizes)]
    return [Batch(k, a, edges[k + 1], bool(is_large[a])) for k, a in enumerate(edges[:-1])]
