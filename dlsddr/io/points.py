"""Open any supported source as a lazy table of points."""

import logging
import os
import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
import zarr
from zarr.abc.store import Store

from dlsddr.errors import InputError
from dlsddr.io.arrays import in_blocks, labelled, pick_variable
from dlsddr.io.blocks import as_points, block_rows, even_out
from dlsddr.io.columns import Columns, as_list, listing
from dlsddr.io.files import File, find_files
from dlsddr.io.grid import Grid, Gridded, flatten_selection, select
from dlsddr.io.netcdf import NETCDF_UNWRITTEN, open_netcdf
from dlsddr.io.npy import open_npy
from dlsddr.io.stores import Options, open_store
from dlsddr.io.tables import open_frame, open_parquet
from dlsddr.io.text import TextOptions, open_text
from dlsddr.io.zarr_input import open_zarr

Missing = float | str | Iterable[float | str] | None

_SIGNATURES = {
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"\x89HDF": "hdf5",
    b"CDF\x01": "classic",
    b"CDF\x02": "classic",
}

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
        Zarr, NetCDF, Parquet, ``.npy`` or delimited text; for Parquet and text also a folder or a
        pattern. In memory: a NumPy, pandas, Dask, xarray or Zarr object.
    columns : sequence of str or int, optional
        The features, by name or by position from 0. By default every column of numbers except an
        index.
    variable : str, optional
        The array that holds the points, in a Zarr group, a NetCDF file or a Dataset.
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
        if the source's are. The ``feature`` coordinate names the columns used.

    Raises
    ------
    InputError
        If the source is absent, ambiguous, or holds text in a chosen column.

    Examples
    --------
    >>> table = pd.DataFrame({"site": ["a", "b"], "x": [0.5, -999], "y": [2, 3]})
    >>> points = open_points(table, missing=-999)
    >>> points.feature.values.tolist()
    ['x', 'y']
    >>> points.values
    array([[0.5, 2. ],
           [nan, 3. ]])
    """
    return open_gridded(
        source,
        columns=columns,
        variable=variable,
        feature_dim=feature_dim,
        storage_options=storage_options,
        missing=missing,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        header=header,
        skip_rows=skip_rows,
    )[0]


def open_gridded(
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
) -> tuple[xr.DataArray, Grid | None]:
    """Do as `open_points`, and also return the source's grid, or None if it is a plain table."""
    columns = as_list(columns)
    codes, words = _missing_codes(missing)
    text = TextOptions(separator, decimal, encoding, header, skip_rows)
    kind, source = _identify(source, storage_options)
    if kind != "text":
        _refuse_unused("delimited text", **vars(text))
    if kind in ("text", "parquet", "frame"):
        _refuse_unused("arrays, not to tables", variable=variable, feature_dim=feature_dim)

    grid = None
    if kind == "text":
        points = open_text(source, columns, text, words)
    elif kind == "parquet":
        points = open_parquet(source, columns)
    elif kind == "frame":
        points = open_frame(source, columns)
    else:
        if kind == "zarr":
            source, variable = open_zarr(source, variable, feature_dim)
        elif kind in ("hdf5", "classic"):
            source, variable = open_netcdf(source[0], variable, classic=kind == "classic")
            codes.append(NETCDF_UNWRITTEN)
        elif kind == "npy":
            source = open_npy(source[0])
        points, grid = _flattened(source, variable, columns, feature_dim)

    names = points["feature"].values.tolist()
    logger.info("Using %s rows of the columns %s.", f"{len(points):,}", listing(names))
    return as_points(_tidy(points.data, codes), names), grid


def _identify(source: Any, storage_options: Options) -> tuple[str, Any]:
    """Return the kind of source, and the source in the form that its reader takes."""
    if isinstance(source, str | os.PathLike):
        files = find_files(source, storage_options)
        if files is not None:
            return _identify_files(files)
    if isinstance(source, str | os.PathLike | Store):
        return "zarr", open_store(source, storage_options, read_only=True)
    if isinstance(source, zarr.Array | zarr.Group):
        return "zarr", source
    if isinstance(source, xr.DataArray | xr.Dataset):
        return "xarray", source
    frames = sys.modules.get("dask.dataframe", pd)  # Slow to import, and needless unless in use.
    if isinstance(source, pd.Series | frames.Series):
        return "frame", source.to_frame()
    if isinstance(source, pd.DataFrame | frames.DataFrame):
        return "frame", source
    if isinstance(source, da.Array):
        if np.isnan(source.shape).any():
            source = source.copy().compute_chunk_sizes()
        return "xarray", labelled(source)
    if not (isinstance(source, list | tuple) or hasattr(source, "__array__")):
        raise InputError(
            f"Points cannot be read from a {type(source).__name__}: "
            "give a path, a URL, a Zarr store, an array or a data frame."
        )
    try:
        values = np.asanyarray(source)
        return "xarray", labelled(values.astype(float) if values.dtype == object else values)
    except (ValueError, TypeError):
        raise InputError("Points must be rows of numbers, all of one length.") from None


def _identify_files(files: list[File]) -> tuple[str, list[File]]:
    # In a folder of Parquet, a stray README is no part of the data.
    files = [file for file in files if file.path.endswith((".parquet", ".parq", ".pq"))] or files
    with files[0].open(in_order=True) as stream:
        start = stream.read(8)
    kind = next((kind for magic, kind in _SIGNATURES.items() if start.startswith(magic)), "text")
    if len(files) > 1 and kind not in ("text", "parquet"):
        raise InputError(
            f"Only Parquet and text files are joined into one table, and {files[0].name} is "
            "neither: give a single file, or join them with xarray and pass the result."
        )
    return kind, files


def _flattened(
    obj: Gridded, variable: str | None, columns: Columns, feature_dim: Hashable | None
) -> tuple[xr.DataArray, Grid | None]:
    if isinstance(obj, xr.Dataset):
        obj = pick_variable(obj, variable, columns, feature_dim)
    else:
        _refuse_unused("sources that hold several arrays", variable=variable)
    points, grid = flatten_selection(in_blocks(select(obj, feature_dim, columns)))
    return points, grid if len(grid.dims) > 1 else None


def _refuse_unused(scope: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"`{name}` applies only to {scope}: leave it out for this source.")


def _missing_codes(missing: Missing) -> tuple[list[float], tuple[str, ...]]:
    """Split the user's codes into numbers, which match by value, and words."""
    if missing is None:
        return [], ()
    codes, words = [], []
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    for code in missing if several else [missing]:  # type: ignore[union-attr]
        try:
            codes.append(float(code))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            words.append(str(code).strip())
    return codes, tuple(words)


def _tidy(values: da.Array, codes: Sequence[float]) -> da.Array:
    """Give every source the same block size, type and mark for what is missing."""
    values = values.rechunk((even_out(values.chunks[0], block_rows(values.shape[1])), -1))
    dtype = np.dtype("f4" if values.dtype.kind == "f" and values.dtype.itemsize == 4 else "f8")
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
