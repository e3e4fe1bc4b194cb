"""Open any supported source as a lazy table of points."""

import logging
import os
from collections.abc import Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.base import is_dask_collection
from zarr.abc.store import Store
from zarr.storage import MemoryStore, ZipStore

from dlsddr.core.sample.directions import MOST_COLUMNS
from dlsddr.io.readers.formats import read_source
from dlsddr.io.readers.request import Missing, Opened, Request, missing_codes
from dlsddr.io.readers.text.options import TextOptions
from dlsddr.io.storage.paths import is_local
from dlsddr.io.storage.stores import Options, local_folder
from dlsddr.io.table.blocks import as_points, block_rows, even_out
from dlsddr.io.table.columns import Columns, as_list, listing
from dlsddr.io.table.grid import Grid
from dlsddr.io.table.held import AT_HAND
from dlsddr.io.table.times import TIMES

logger = logging.getLogger("dlsddr")


def open_points(
    source: Any,
    *,
    columns: Columns = None,
    variable: str | None = None,
    feature_dim: Hashable | None = None,
    storage_options: Options = None,
    missing: Missing = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int | None = None,
) -> xr.DataArray:
    """Open a file, a store or an array as a lazy table of points.

    Text is read through once, to count and check its rows. Of other files only the metadata is
    read. A missing or infinite value becomes NaN, and its row keeps its place.

    Parameters
    ----------
    source : path, URL, Zarr store, array or table
        Zarr, NetCDF, HDF5, Parquet, Arrow, FITS, VOTable, IPAC, MRT, LAS, LAZ, FCS, PLY, ``.npy``,
        ``.npz`` or delimited text; for tables also a folder or a pattern. In memory: a NumPy,
        pandas, polars, Arrow, Dask, xarray or Zarr object.
    columns : sequence of str or int, optional
        The features, by name or by position from 0. By default the format's own coordinates, or
        else every column of numbers except an index. Dates and durations that are named become
        seconds, since 1970 in UTC for a date.
    variable : str, optional
        The array that holds the points, where there are several; in FITS, the extension.
    feature_dim : str, optional
        The dimension that holds the features. By default one with a usual name, such as "band",
        or else the last. The other dimensions are flattened in C order.
    storage_options : dict, optional
        Passed to the URL's fsspec file system.
    missing : float, str or a sequence of them, optional
        Codes that stand for a missing value, such as -999.
    separator : str, optional
        Of text: one character, "tab" or "whitespace". Detected by default.
    decimal : {".", ","}, optional
        Of text: the decimal mark. Detected by default.
    encoding : str, optional
        Of text. By default that of a byte-order mark, else UTF-8, else cp1252.
    header : bool, optional
        Of text: whether a row names the columns. Detected by default.
    skip_rows : int, optional
        Of text: the number of lines to skip at the top, before anything is detected.

    Returns
    -------
    xarray.DataArray of shape (point, feature)
        Dask-backed, in blocks of whole rows of up to 32 MiB. The values are float64, or float32
        if the source's are; in over 100 columns float16 stays too.
        The ``feature`` coordinate names the columns used.

    Raises
    ------
    InputError
        If the source is absent, ambiguous, or holds text in a chosen column.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"site": ["a", "b"], "x": [0.5, -999], "y": [2, 3]})
    >>> points = open_points(table, missing=-999)
    >>> points.feature.values.tolist()
    ['x', 'y']
    >>> points.values
    array([[0.5, 2. ],
           [nan, 3. ]])
    """
    return open_gridded(**locals())[0]


def open_gridded(source: Any, **options: Any) -> tuple[xr.DataArray, Grid | None]:
    """Do as `open_points`, and also return the source's grid, or None if it is a plain table."""
    return open_source(source, **options)[:2]


def open_source(
    source: Any,
    *,
    columns: Columns = None,
    variable: str | None = None,
    feature_dim: Hashable | None = None,
    storage_options: Options = None,
    missing: Missing = None,
    **dialect: Any,
) -> Opened:
    """Do as `open_points`, and also return all else that the reader knows."""
    codes, words = missing_codes(missing)
    request = Request(
        as_list(columns), variable, feature_dim, TextOptions(**dialect), words, tuple(codes)
    )
    opened = read_source(source, request, storage_options)
    points = opened.points
    names = points["feature"].values.tolist()
    logger.info("Using %s rows of the columns %s.", f"{len(points):,}", listing(names))
    points = as_points(_tidy(points.data, codes), names)
    if times := {name: kind for name, kind in opened.times.items() if name in names}:
        points.attrs[TIMES] = times
    points.encoding[AT_HAND] = is_at_hand(source)
    return opened._replace(points=points)


def is_at_hand(source: Any) -> bool:
    """Whether it is in memory or on a disk here, so that to read it again costs little."""
    source = source.store if isinstance(source, zarr.Array | zarr.Group) else source
    if isinstance(source, Store):
        return local_folder(source) is not None or isinstance(source, MemoryStore | ZipStore)
    if isinstance(source, str | os.PathLike):
        return is_local(source)
    if isinstance(source, xr.DataArray | xr.Dataset):
        is_near = not is_dask_collection(source) and is_local(str(source.encoding.get("source")))
        return bool(source.encoding.get(AT_HAND, is_near))
    return not is_dask_collection(source)


def _tidy(values: da.Array, codes: Sequence[float]) -> da.Array:
    """Give every source the same block size, type and mark for what is missing."""
    values = values.rechunk((even_out(values.chunks[0], block_rows(values.shape[1])), -1))
    dtype = np.dtype("f4" if values.dtype.kind == "f" and values.dtype.itemsize == 4 else "f8")
    if values.dtype.kind == "f" and values.dtype.itemsize == 2 and values.shape[1] > MOST_COLUMNS:
        dtype = np.dtype("f2")
    meta = np.empty((0, 0), dtype)
    return da.map_blocks(_blank_out, values, tuple(codes), dtype, meta=meta, token="dlsddr-read")


def _blank_out(block: np.ndarray, codes: Sequence[float], dtype: np.dtype) -> np.ndarray:
    values = np.array(np.ma.getdata(block), dtype=dtype, order="C")
    absent = np.isinf(values) | np.ma.getmask(block)
    with np.errstate(over="ignore"):
        for code in codes:
            absent |= values == dtype.type(code)
    values[absent] = np.nan
    return values
