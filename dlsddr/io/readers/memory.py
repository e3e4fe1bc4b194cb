"""Read NumPy, Dask and xarray objects, and lists of rows."""

from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.table.arrays import labelled
from dlsddr.io.table.weights import with_known_chunks


def read(source: Any, request: Request) -> Opened:
    if isinstance(source, da.Array):
        source = labelled(with_known_chunks(source))
    elif not isinstance(source, xr.DataArray | xr.Dataset):
        if not (isinstance(source, list | tuple) or hasattr(source, "__array__")):
            raise InputError(
                f"Points cannot be read from a {type(source).__name__}: "
                "give a path, a URL, a Zarr store, an array or a data frame."
            )
        try:
            values = np.asanyarray(source)
            source = labelled(values.astype(float) if values.dtype == object else values)
        except (ValueError, TypeError):
            raise InputError("Points must be rows of numbers, all of one length.") from None
    return request.flatten(source, request.variable)
