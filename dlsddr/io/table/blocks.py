"""Size the blocks of rows that readers return, and join them into one lazy array."""

import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import dask.array as da
import numpy as np
import xarray as xr

BLOCK_BYTES = 32 * 2**20

T = TypeVar("T")


def block_rows(width: int) -> int:
    """Return the most rows of ``width`` float64 values that belong in one block."""
    return max(1, BLOCK_BYTES // (8 * max(1, width)))


def even_out(sizes: Iterable[int], most: int) -> tuple[int, ...]:
    """Join small runs of rows whole, and split large ones evenly, into runs of at most ``most``."""
    runs: list[int] = []
    for size in sizes:
        if size > most:
            parts = math.ceil(size / most)
            runs.extend(size // parts + (i < size % parts) for i in range(parts))
        elif runs and runs[-1] + size <= most:
            runs[-1] += size
        elif size:
            runs.append(size)
    return tuple(runs) or (0,)


def gather(parts: Sequence[T], sizes: Sequence[int], most: int) -> tuple[list[list[T]], list[int]]:
    """Group parts in order into blocks of at most ``most`` rows, and count each block's rows."""
    blocks: list[list[T]] = [[]]
    totals = [0]
    for part, size in zip(parts, sizes, strict=True):
        if totals[-1] and totals[-1] + size > most:
            blocks.append([])
            totals.append(0)
        blocks[-1].append(part)
        totals[-1] += size
    return blocks, totals


def read_name(token: str | None = None) -> str:
    """Name a read. Without a ``token`` that vouches for the contents, no two names are alike."""
    return f"dlsddr-read-{token or uuid.uuid4().hex}"


def from_readers(
    readers: Sequence[Callable[[], np.ndarray]],
    sizes: Sequence[int],
    width: int,
    name: str,
    dtype: Any = np.float64,
) -> da.Array:
    """Stack the blocks that ``readers`` return, one task each."""
    graph = {(name, i, 0): (read,) for i, read in enumerate(readers)}
    return da.Array(graph, name, (tuple(sizes), (width,)), meta=np.empty((0, 0), dtype))


def each_block(
    function: Callable[[Any], Any], array: da.Array, name: str, **shape: Any
) -> da.Array:
    """Do as ``map_blocks``, without hashing or trying the ``function``."""
    shape.setdefault("meta", da.utils.meta_from_array(array))
    return da.map_blocks(function, array, name=f"dlsddr-{name}-{uuid.uuid4().hex}", **shape)


def as_points(values: Any, names: Sequence[str]) -> xr.DataArray:
    """Label values of shape (n, D) as a (point, feature) array."""
    features = np.array(names, dtype=object)
    # A nameless DataArray would take the name of its Dask graph.
    return xr.DataArray(
        values, dims=("point", "feature"), coords={"feature": features}, name="points"
    )
