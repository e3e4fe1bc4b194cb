"""Open a result, and tell how far it has come."""

from collections.abc import Hashable
from typing import Any

import xarray as xr
from zarr.abc.store import Store

from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.stores import Options, Target, explained, open_store
from dlsddr.io.stored import groups
from dlsddr.io.stored.names import GRID_PATH, KEPT_PATH, MODEL_PATH, OVERVIEW_PATH
from dlsddr.io.table.grid import Grid

# Under this key a result's encoding keeps its store, whose subgroups a Dataset does not carry.
STORE_KEY = "dlsddr_store"


def read_result_header(store: Store) -> dict[str, Any]:
    """The header of the result in ``store``, whole or not."""
    with explained(store):
        header = groups.read_header(store)
    if header is None or header["kind"] != "result":
        raise InputError(f"There is no dlsddr result at {store}.")
    return header


def open_result(
    store: Target, *, storage_options: Options = None, on_grid: bool = True
) -> xr.Dataset:
    """Open the finished result of a job, lazily. A partial one is refused.

    Parameters
    ----------
    store : path, URL or Zarr store
    storage_options : dict, optional
        For the file system of a URL.
    on_grid : bool, default=True
        Put the rows of gridded input back on their grid, with its coordinates. A dimension or
        coordinate whose name the result uses too gets the prefix ``grid_``.

    Returns
    -------
    xarray.Dataset
        What the job returned. ``attrs["dlsddr"]`` is the store's header.

    Examples
    --------
    >>> import dlsddr, zarr
    >>> store = zarr.storage.MemoryStore()
    >>> _ = dlsddr.cluster(dlsddr.datasets.three_blobs(600, random_state=0)[0], store)
    >>> dlsddr.open_result(store)["label"].shape
    (600,)
    """
    return _open(*_open_whole(store, storage_options), on_grid, consolidated=False)


def open_finished(store: Store, header: dict[str, Any], *, on_grid: bool = True) -> xr.Dataset:
    """Do as `open_result` for the job that has finished it, and so trusts its list of members."""
    return _open(open_store(store, read_only=True), header, on_grid, consolidated=None)


def _open(opened: Store, header: dict[str, Any], on_grid: bool, **options: Any) -> xr.Dataset:
    result = _open_group(opened, "", **options)
    result.encoding[STORE_KEY] = opened
    if header.get("grid") is None or not on_grid:
        return result
    try:
        coords = _open_group(opened, GRID_PATH)
    except ValueError:  # The input's times had units that xarray cannot decode.
        coords = _open_group(opened, GRID_PATH, decode_times=False)
    return _put_on_grid(result, header["grid"], coords)


def _put_on_grid(result: xr.Dataset, outline: dict[str, Any], coords: xr.Dataset) -> xr.Dataset:
    tables = result.drop_dims("point")
    taken = {*result.variables, *tables.dims}

    def free(name: Hashable) -> Hashable:
        return f"grid_{name}" if name in taken else name

    grid = Grid(tuple(map(free, outline["dims"])), tuple(outline["shape"]))
    rows = {
        name: grid.restore(values.data, values.dims[1:]).assign_attrs(values.attrs)  # type: ignore[arg-type]
        for name, values in result.data_vars.items()
        if "point" in values.dims
    }
    renamed = {
        free(name): (tuple(map(free, coord.dims)), coord.data, coord.attrs)
        for name, coord in coords.variables.items()
    }
    return tables.assign(rows).assign_coords(renamed)


def store_behind(dataset: xr.Dataset) -> Target:
    """Return the store of a job's Dataset, which does not carry its subgroups."""
    if "dlsddr" not in dataset.attrs:
        raise InputError(
            "This Dataset is not the result of a job: give what cluster or ridge returned."
        )
    if store := dataset.encoding.get(STORE_KEY) or dataset.encoding.get("source"):
        return store
    raise InputError("This Dataset no longer knows its store: give the store's path.")


def read_overview(store: Target, storage_options: Options = None) -> xr.Dataset:
    """Load the picture of the input's first two features that a whole result keeps.

    It holds ``density(y, x)``, the rows or the weight in each of 512 x 512 bins, with the first
    feature along x and both rising with the index; ``extent``, [[x low, x high], [y low, y high]];
    and for clusters ``label(y, x)``, the commonest label in each bin, -1 in an empty one.
    """
    opened, _ = _open_whole(store, storage_options)
    with explained(opened):
        return _open_group(opened, OVERVIEW_PATH, chunks=None).load()


def read_kept_rows(store: Any) -> xr.Dataset | None:
    """Load the rows that a result keeps for its map. One of format 1 or 2 has none."""
    with explained(store):
        if groups.read_bytes(store, f"{KEPT_PATH}/zarr.json", limit=groups.MAX_METADATA_BYTES):
            return _open_group(store, KEPT_PATH, chunks=None).load()
    return None


def read_parameters(store: Any) -> dict[str, Any]:
    """Return those of a result's model, and read none of its arrays."""
    with explained(store):
        return (groups.read_header(store, MODEL_PATH) or {})["attributes"]["params"]


def _open_whole(target: Target, storage_options: Options) -> tuple[Store, dict[str, Any]]:
    store = open_store(target, storage_options, read_only=True)
    header = read_result_header(store)
    if header.get("complete") is not True:
        raise InputError(f"The result at {store} is partial; run its job again to finish it.")
    return store, header


def _open_group(store: Store, path: str, **options: Any) -> xr.Dataset:
    with explained(store):
        try:
            return xr.open_dataset(
                store,  # type: ignore[arg-type]
                engine="zarr",
                group=path or None,
                zarr_format=3,
                **{"chunks": {}, "consolidated": False, **options},
            )
        except (KeyError, TypeError) as error:
            raise StoreError(f"{store} is damaged: its metadata is not valid ({error}).") from None
