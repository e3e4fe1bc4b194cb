"""Open a NetCDF or HDF5 file as an unread Dataset."""

import importlib.util

import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.storage.files import File
from dlsddr.io.storage.stores import redact
from dlsddr.io.table.arrays import UNDECODED

MAX_REMOTE_CLASSIC_BYTES = 256 * 2**20
# What NetCDF leaves in a float cell that was never written.
_UNWRITTEN = (9.969209968386869e36,)


def read(files: list[File], request: Request, *, classic: bool) -> Opened:
    return request.flatten(*_open(files[0], request.variable, classic))._replace(missing=_UNWRITTEN)


def _open(file: File, variable: str | None, classic: bool) -> tuple[xr.Dataset, str | None]:
    """Open a NetCDF or HDF5 file. Also return the variable that is still to be picked."""
    options = {"engine": "scipy", **UNDECODED}
    if classic and not file.is_local and file.size() > MAX_REMOTE_CLASSIC_BYTES:
        raise InputError(
            f"{file.name} is a classic NetCDF file of over {MAX_REMOTE_CLASSIC_BYTES >> 20} MiB, "
            "which can be read in parts only from a disk: copy it to one, or convert it to Zarr."
        )
    if not classic:
        if not all(importlib.util.find_spec(package) for package in ("h5netcdf", "h5py")):
            raise InputError(
                f"{file.name} needs a missing package: install dlsddr's 'netcdf' extra."
            )
        group, _, leaf = (variable or "").rpartition("/")
        options |= {"engine": "h5netcdf", "phony_dims": "sort", "group": group or None}
        variable = leaf or None
    try:
        if file.is_local:
            return xr.open_dataset(file.path, cache=False, **options), variable
        if classic:
            with file.open() as stream:
                return xr.load_dataset(stream, **options), variable
        return xr.open_dataset(file.fs.open(file.path, "rb"), cache=False, **options), variable
    except (OSError, ValueError, TypeError, IndexError) as error:
        reason = " ".join(redact(error).split())
        raise InputError(f"{file.name} cannot be read as NetCDF: {reason}.") from None
