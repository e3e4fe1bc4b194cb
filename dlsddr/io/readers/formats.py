"""The table of formats, and how a source finds its line. The first line that matches wins."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from zarr.abc.store import Store

from dlsddr.errors import InputError
from dlsddr.io.readers import frames, memory, netcdf, npy, parquet, zarr
from dlsddr.io.readers.request import Opened, Request, refuse_unused
from dlsddr.io.readers.text import table as text
from dlsddr.io.storage.files import File, find_files
from dlsddr.io.storage.stores import Options, open_store


class Format(NamedTuple):
    read: Callable[[Any, Request], Opened]  # given the object, or the list of files
    mark: Any  # what its files start with, or the test of an object in memory
    is_table: bool = False  # it has columns in place of variables, and may come in several files
    suffixes: tuple[str, ...] = ()  # files beside these in a folder are no part of the data


FILES = [
    Format(parquet.read, b"PAR1", is_table=True, suffixes=(".parquet", ".parq", ".pq")),
    Format(npy.read, b"\x93NUMPY"),
    Format(partial(netcdf.read, classic=False), b"\x89HDF"),
    Format(partial(netcdf.read, classic=True), (b"CDF\x01", b"CDF\x02")),
    Format(text.read, b"", is_table=True),
]
OBJECTS = [
    Format(zarr.read, zarr.accepts),
    Format(frames.read, frames.accepts, is_table=True),
    Format(memory.read, lambda source: True),
]


def read_source(source: Any, request: Request, storage_options: Options) -> Opened:
    is_named = isinstance(source, str | os.PathLike)
    if is_named and (files := find_files(source, storage_options)):
        found, source = _identify(files)
    else:
        if is_named or isinstance(source, Store):
            source = open_store(source, storage_options, read_only=True)
        found = next(line for line in OBJECTS if line.mark(source))
    if found.read is not text.read:
        refuse_unused("delimited text", **vars(request.text))
    if found.is_table:
        unused = {"variable": request.variable, "feature_dim": request.feature_dim}
        refuse_unused("arrays, not to tables", **unused)
    return found.read(source, request)


def _identify(files: list[File]) -> tuple[Format, list[File]]:
    suffixes = tuple(suffix for line in FILES for suffix in line.suffixes)
    files = [file for file in files if file.path.endswith(suffixes)] or files
    with files[0].open(in_order=True) as stream:
        start = stream.read(8)
    found = next(line for line in FILES if start.startswith(line.mark))
    if len(files) > 1 and not found.is_table:
        raise InputError(
            f"Only Parquet and text files are joined into one table, and {files[0].name} is "
            "neither: give a single file, or join them with xarray and pass the result."
        )
    return found, files
