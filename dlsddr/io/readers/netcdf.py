"""Open NetCDF files, and plain HDF5 that is laid out alike, with xarray."""

from collections.abc import Sequence
from functools import partial

import dask.array as da
import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.readers.content import library, raw_head, understood, whole
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.readers.tables import join_tables
from dlsddr.io.storage.files import File, Ranges
from dlsddr.io.table.arrays import UNDECODED
from dlsddr.io.table.blocks import as_points
from dlsddr.io.table.columns import listing
from dlsddr.io.table.lazy import LazyTable

CLASSIC = rb"CDF[\x01\x02]"
MAX_REMOTE_CLASSIC_BYTES = 256 * 2**20


def read(files: Sequence[File], request: Request, group: str = "") -> Opened:
    """Open a ``group`` of each file. Each has its own packing, and their rows follow each other."""
    variable = (request.variable or "").strip("/")
    variable = "" if variable == group else variable.rpartition("/")[2]
    parts = []
    for file in files:
        dataset = _open(file, group)
        # Plain HDF5 names no dimensions, and has no default fills.
        is_netcdf = not any(str(dim).startswith("phony_dim_") for dim in dataset.dims)
        parts.append(request.flatten(dataset, variable or None, "netcdf" if is_netcdf else "cf"))
    if len(parts) == 1:
        return parts[0]
    names = parts[0].points["feature"].values.tolist()
    for file, part in zip(files, parts, strict=True):
        if sorted(own := part.points["feature"].values) != sorted(names):
            raise InputError(
                f"{file.name} has the features {listing(own)}, unlike {files[0].name}: "
                "choose `columns` that all the files have."
            )
    points = as_points(da.concatenate([p.points.sel(feature=names).data for p in parts]), names)

    def whole_table() -> LazyTable:
        each = zip(files, parts, strict=True)
        return join_tables([part.all_columns()._replace(name=file.name) for file, part in each])

    return Opened(points, variables=parts[0].variables, make_table=whole_table)


def _open(file: File, group: str) -> xr.Dataset:
    options, classic = {"engine": "scipy", **UNDECODED}, raw_head(file, 3) == b"CDF"
    if classic and not file.is_local and file.size() > MAX_REMOTE_CLASSIC_BYTES:
        raise InputError(
            f"{file.name} is a classic NetCDF file of over {MAX_REMOTE_CLASSIC_BYTES >> 20} MiB, "
            "which can be read in parts only from a disk: copy it to one, or convert it to Zarr."
        )
    if not classic:
        library("h5netcdf", file, "NetCDF or HDF5")
        options |= {"engine": "h5netcdf", "phony_dims": "sort", "group": group or None}
    with understood(file, "NetCDF"):
        if file.is_local:
            return xr.open_dataset(file.path, cache=False, **options)
        if classic:
            return xr.load_dataset(whole(file, "classic NetCDF"), **options)
        # xarray wants the signature first, and HDF5 itself allows for a user block that is gone.
        skipped = max(raw_head(file).find(b"\x89HDF\r\n"), 0)
        stream = Ranges(partial(_after, file, skipped), file.size() - skipped)
        return xr.open_dataset(stream, cache=False, **options)  # type: ignore[arg-type]


def _after(file: File, skipped: int, start: int, stop: int) -> bytes:
    return file.part(start + skipped, stop + skipped)
