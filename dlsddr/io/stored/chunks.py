"""The per-row arrays of a result, which workers fill one whole chunk at a time."""

import math
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.core.sync import sync

from dlsddr.core.ascent.status import Status
from dlsddr.errors import StoreError
from dlsddr.io.storage.stores import explained
from dlsddr.io.stored import groups
from dlsddr.io.stored.names import PROGRESS_PATH

_DONE_PATH = f"{PROGRESS_PATH}/done"


class RowVariable(NamedTuple):
    unwritten: float
    attrs: dict[str, Any]
    dims: tuple[str, ...] = ("point",)


ROW_VARIABLES = {
    "label": RowVariable(-2, {"long_name": "cluster: 0 is the largest, -1 none, -2 unwritten"}),
    "stable_id": RowVariable(
        -2, {"long_name": "the cluster's id over time: -1 none, -2 unwritten"}
    ),
    "membership": RowVariable(math.nan, {"long_name": "how firmly the point is in its cluster"}),
    "outlier_score": RowVariable(
        math.nan, {"long_name": "the share of the point's cluster that is denser"}
    ),
    "ridge": RowVariable(
        math.nan, {"long_name": "the point moved onto the ridge"}, ("point", "feature")
    ),
    "view": RowVariable(
        math.nan, {"long_name": "place in a picture of the clusters"}, ("point", "view_axis")
    ),
    "filament_id": RowVariable(-2, {"long_name": "filament: -1 none, -2 unwritten"}),
    "sheet_id": RowVariable(-2, {"long_name": "sheet: -1 none, -2 unwritten"}),
    "distance": RowVariable(math.nan, {"long_name": "distance to the point's filament or sheet"}),
    "nearest_id": RowVariable(
        -2, {"long_name": "nearest filament or sheet: -1 none, -2 unwritten"}
    ),
    "nearest_distance": RowVariable(math.nan, {"long_name": "distance to the nearest one"}),
    "position": RowVariable(math.nan, {"long_name": "length along the nearest filament"}),
    "status": RowVariable(
        -1,
        {
            "long_name": "how the search ended: -1 unwritten",
            "flag_values": [int(flag) for flag in Status],
            "flag_meanings": " ".join(flag.name.lower() for flag in Status),
        },
    ),
}


def compressors(dtype: np.dtype) -> tuple[BloscCodec, Crc32cCodec]:
    """Fast codecs and a checksum. Floats hardly shrink, so they get the fastest."""
    name: Any = "lz4" if dtype.kind == "f" else "zstd"
    return BloscCodec(cname=name, clevel=1, shuffle="shuffle"), Crc32cCodec()  # type: ignore[arg-type]


def create_rows(store: Store, like: dict[str, np.ndarray], rows: int, block_rows: int) -> None:
    """Create the empty arrays, with the dtypes and trailing shapes of ``like``."""
    for name, values in like.items():
        zarr.create_array(
            store,
            name=name,
            shape=(rows, *values.shape[1:]),
            chunks=(block_rows, *values.shape[1:]),
            dtype=values.dtype,
            fill_value=ROW_VARIABLES[name].unwritten,
            compressors=compressors(values.dtype),
            dimension_names=ROW_VARIABLES[name].dims,
            attributes=ROW_VARIABLES[name].attrs,
        )
    zarr.create_array(
        store,
        name=_DONE_PATH,
        shape=(math.ceil(rows / block_rows),),
        chunks=(1,),
        dtype=bool,
        compressors=Crc32cCodec(),
        dimension_names=("block",),
    )


def count_finished(store: Store) -> int:
    """How many blocks are marked as finished."""
    return sum(name.isdigit() for name in groups.list_names(store, f"{_DONE_PATH}/c"))


def forget_finished(store: Store) -> None:
    groups.delete_members(store, ["c"], _DONE_PATH)


class RowWriter:
    """Reads and writes blocks of the result that was planned as ``plan_id``. It can be pickled."""

    def __init__(self, store: Store, names: list[str], plan_id: str) -> None:
        self._store = store
        self._plan_id = plan_id
        *arrays, self._done = groups.for_each(self._open, [*names, _DONE_PATH])
        self._arrays = dict(zip(names, arrays, strict=True))

    def _open(self, path: str) -> Any:
        array = zarr.open_array(self._store, path=path, mode="r+", zarr_format=3)
        return groups.writable_array(self._store, path, array.metadata)

    def _exists(self, array: Any, index: int) -> bool:
        chunk = array.metadata.encode_chunk_key((index, 0)[: array.ndim])
        return sync(self._store.exists(groups.join(array.path, chunk)))

    def read(self, index: int) -> dict[str, np.ndarray] | None:
        """The rows of a finished block, with their checksums verified; None if it is unfinished."""
        with explained(self._store):
            if not self._done[index]:
                return None
            arrays = self._arrays.values()
            if not all(groups.for_each(lambda array: self._exists(array, index), arrays)):
                return None
            blocks = groups.for_each(lambda array: array.blocks[index], arrays)
            return dict(zip(self._arrays, blocks, strict=True))

    def write(self, index: int, values: dict[str, np.ndarray]) -> None:
        """Write a block, and then mark it as finished."""
        with explained(self._store):
            # A task can outlive its job.
            if groups.shared_header(self._store).get("plan_id") != self._plan_id:
                raise StoreError(f"{self._store} was replaced by another job while this one ran.")
            # Indexing by chunk makes a misaligned write, which would lose rows, impossible.
            groups.for_each(
                lambda name: self._arrays[name].set_block_selection(index, values[name]),
                self._arrays,
            )
            self._done[index] = True
