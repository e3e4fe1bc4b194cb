"""Open a NetCDF or HDF5 file as an unread Dataset."""

from collections.abc import Sequence

import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.readers.content import library, understood, whole
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.arrays import UNDECODED

MAX_REMOTE_CLASSIC_BYTES = 256 * 2**20


def read(files: Sequence[File], request: Request, *, classic: bool) -> Opened:
    dataset, variable = _open(files[0], request.variable, classic)
    # Plain HDF5 names no dimensions, and has no default fills.
    is_netcdf = not any(str(dim).startswith("phony_dim_") for dim in dataset.dims)
    return request.flatten(dataset, variable, "netcdf" if is_netcdf else "cf")


def _open(file: File, variable: str | None, classic: bool) -> tuple[xr.Dataset, str | None]:
    """Open a NetCDF or HDF5 file. Also return the variable that is still to be picked."""
    options = {"engine": "scipy", **UNDECODED}
    if classic and not file.is_local and file.size() > MAX_REMOTE_CLASSIC_BYTES:
        raise InputError(
            f"{file.name} is a classic NetCDF file of over {MAX_REMOTE_CLASSIC_BYTES >> 20} MiB, "
            "which can be read in parts only from a disk: copy it to one, or convert it to Zarr."
        )
    if not classic:
        library("h5netcdf", file, "NetCDF or HDF5")
        group, _, leaf = (variable or "").rpartition("/")
        options |= {"engine": "h5netcdf", "phony_dims": "sort", "group": group or None}
        variable = leaf or None
    with understood(file, "NetCDF"):
        if file.is_local:
            return xr.open_dataset(file.path, cache=False, **options), variable
        if classic:
            return xr.load_dataset(whole(file, "classic NetCDF"), **options), variable
        return xr.open_dataset(file.seekable(), cache=False, **options), variable  # type: ignore[arg-type]
