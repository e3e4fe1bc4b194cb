"""Make a result in steps, after any of which a killed job leaves something it can go on from.

claim: a header alone. prepare: the model and empty arrays, and then ``plan_id`` in the header.
Workers then fill the rows. finish: the small tables, and then ``complete`` in the header.
"""

import json
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import MemoryStore

from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.stores import local_folder
from dlsddr.io.stored import chunks, groups
from dlsddr.io.stored.names import (
    GRID_PATH,
    KEPT_PATH,
    MODEL_PATH,
    OVERVIEW_PATH,
    PROGRESS_PATH,
    SCRATCH_PATH,
)
from dlsddr.io.stored.scratch import clear_scratch

_GRID_CHUNK_VALUES = 2**20


@contextmanager
def claim(store: Store, job: str, existing: dict[str, Any] | None) -> Iterator[None]:
    """Prove that ``store`` can be written before long work.

    Bad input leaves no trace, and nor does any other end that has nothing to go on from.
    """
    new_folders, earlier_work = _missing_folders(store), set()
    if existing is None:
        groups.write_header(store, {"kind": "result", "job": job, "complete": False, "members": []})
    elif unchanged := groups.read_bytes(store, "zarr.json", limit=groups.MAX_METADATA_BYTES):
        groups.write_bytes(store, "zarr.json", unchanged)
        earlier_work = set(groups.list_names(store, SCRATCH_PATH))
    try:
        yield
    except BaseException as error:
        with suppress(OSError, StoreError):
            if not is_taken_over(groups.read_header(store), existing):
                if isinstance(error, InputError) and not earlier_work:
                    clear_scratch(store)
                if existing is None and not groups.list_names(store, SCRATCH_PATH):
                    sync(store.delete("zarr.json"))
                    for folder in new_folders:
                        folder.rmdir()
        raise


def is_taken_over(now: dict[str, Any] | None, earlier: dict[str, Any] | None) -> bool:
    """Whether another job has prepared a result between two readings of a store's header."""
    return (now or {}).get("plan_id") != (earlier or {}).get("plan_id")


def _missing_folders(store: Store) -> list[Path]:
    root = local_folder(store)
    return [] if root is None else [path for path in (root, *root.parents) if not path.exists()]


def prepare(
    store: Store,
    plan: dict[str, Any],
    *,
    stale: list[str],
    write_models: Callable[[], None],
    like: dict[str, np.ndarray],
    tables: list[str],
    early: xr.Dataset | None,
    grid: xr.Dataset | None,
) -> dict[str, Any]:
    """Replace the ``stale`` members of ``store`` by an empty result, and return its header.

    The ``early`` tables are written now, and the other ``tables`` by `finish`.
    """
    members = {*like, *tables, *map(str, early or ()), MODEL_PATH, OVERVIEW_PATH, PROGRESS_PATH}
    if grid is not None:
        members.add(GRID_PATH)
    header = {"kind": "result", "job": plan["job"], "complete": False}
    groups.write_header(store, header | {"members": sorted({*members, *stale})})
    groups.delete_members(store, stale)

    def create_rows() -> None:
        with groups.drafted(store) as draft:
            chunks.create_rows(draft, like, plan["rows"], plan["block_rows"])
            _write_table(draft, "", early or xr.Dataset())

    # The models may be written by a graph, which needs this thread's settings.
    with ThreadPoolExecutor(1) as pool:
        rows = pool.submit(create_rows)
        write_models()
        rows.result()
    if grid is not None:
        _write_grid(store, grid)
    header |= {"members": sorted(members), **plan}
    groups.write_header(store, header)
    return header


def finish(
    store: Store,
    header: dict[str, Any],
    *,
    summary: xr.Dataset,
    overview: xr.Dataset,
    kept: xr.Dataset,
) -> None:
    """Store the small tables, and then the ``header`` that marks the result as whole."""
    if (folder := local_folder(store)) is not None:
        for name in header["members"]:
            for leftover in (folder / name).rglob("*.partial"):  # Of writes that were killed.
                leftover.unlink(missing_ok=True)
    others = {*header["members"]} - {*summary.variables, OVERVIEW_PATH}
    _, *found = groups.together(
        lambda: clear_scratch(store),
        lambda: groups.metadata_below(store, others),
        lambda: _write_tables(store, {"": summary, OVERVIEW_PATH: overview, KEPT_PATH: kept}),
    )
    groups.update_header(store, header, _plain(summary.attrs), _consolidated(found[0] | found[1]))


def _write_tables(store: Store, tables: dict[str, xr.Dataset]) -> dict[str, dict[str, Any]]:
    """Return the metadata of all that is written."""
    with groups.drafted(store) as draft:
        for path, table in tables.items():
            zarr.create_group(draft, path=path, attributes=table.attrs if path else {})
            _write_table(draft, path, table)
        return groups.metadata_below(draft, [""])


def _consolidated(nodes: dict[str, dict[str, Any]]) -> dict[str, Any] | None:
    """Return the metadata of a root that lists all its ``nodes``."""
    draft = MemoryStore()
    for path, metadata in nodes.items():
        groups.write_bytes(draft, groups.join(path, "zarr.json"), json.dumps(metadata).encode())
    with warnings.catch_warnings():
        # Consolidation is outside the format 3 specification, but xarray warns without it.
        warnings.filterwarnings("ignore", message="Consolidated metadata")
        zarr.consolidate_metadata(draft, zarr_format=3)
    return groups.read_metadata(draft)


def _write_table(store: Store, path: str, table: xr.Dataset) -> None:
    labels = " ".join(str(name) for name in table.coords if name not in table.dims)
    for name, variable in table.variables.items():
        values, attrs = variable.values, _plain(variable.attrs)
        is_text = values.dtype.kind in "OUT"
        if labels and name in table.data_vars:
            attrs["coordinates"] = labels
        stored = zarr.create_array(
            store,
            name=groups.join(path, str(name)),
            shape=values.shape,
            chunks=tuple(max(size, 1) for size in values.shape),
            dtype=str if is_text else values.dtype,
            fill_value=np.nan if values.dtype.kind == "f" else None,
            compressors=chunks.compressors(values.dtype),
            dimension_names=[str(dim) for dim in variable.dims],
            attributes=attrs,
            config={"write_empty_chunks": True},
        )
        if values.size:
            stored[...] = values.astype(np.dtypes.StringDType()) if is_text else values


def _write_grid(store: Store, grid: xr.Dataset) -> None:
    """Coordinates go through xarray, which encodes times. Lazy ones are written by the workers."""
    coords, encoding = {}, {}
    for name, coord in grid.coords.items():
        variable = coord.variable.to_base_variable()
        if variable.dtype.kind not in "biufcmM" and variable.chunks is None:
            values = np.asarray(variable.values, dtype=object)
            if not (values.size and hasattr(values.flat[0], "calendar")):  # Not a cftime date.
                values = np.vectorize(str, otypes=[object])(values)
            variable = xr.Variable(variable.dims, values)
        if variable.chunks is not None:
            variable = variable.copy(data=variable.data.rechunk(_even_chunks(variable.shape)))
        variable.attrs, variable.encoding = _plain(coord.attrs), {}
        coords[name] = variable
        encoding[name] = {"compressors": chunks.compressors(variable.dtype)}
    xr.Dataset(coords).to_zarr(
        store, group=GRID_PATH, mode="w-", encoding=encoding, consolidated=False, zarr_format=3
    )


def _even_chunks(shape: tuple[int, ...]) -> tuple[int, ...]:
    chunks, room = [], _GRID_CHUNK_VALUES
    for size in reversed(shape):
        chunks.append(max(min(size, room), 1))
        room //= chunks[-1]
    return tuple(reversed(chunks))


def _plain(attrs: dict[Any, Any]) -> dict[str, Any]:
    return groups.as_json({str(name): value for name, value in attrs.items()})
