"""The table of formats, and how a source finds its line. The first line that matches wins."""

import os
import re
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

from zarr.abc.store import Store

from dlsddr.errors import InputError
from dlsddr.io.readers import (
    arrow,
    astro,
    fcs,
    fits,
    frames,
    hdf5,
    las,
    memory,
    netcdf,
    npy,
    parquet,
    ply,
    zarr,
)
from dlsddr.io.readers.content import head
from dlsddr.io.readers.refused import refuse_if_known
from dlsddr.io.readers.request import Opened, Request, refuse_unused
from dlsddr.io.readers.tables import OpenTable, read_files
from dlsddr.io.readers.text import table as text
from dlsddr.io.storage.files import File
from dlsddr.io.storage.listing import find_files, paths_within
from dlsddr.io.storage.stores import Options, open_store
from dlsddr.io.table.columns import listing
from dlsddr.io.table.origins import with_origins


class Format(NamedTuple):
    name: str
    read: Callable[[Any, Request], Opened]  # given the object, or the list of files
    mark: Any  # a pattern of its files' first bytes, or the test of an object in memory
    options: tuple[str, ...] = ()  # which of ``variable`` and ``feature_dim`` it takes
    joins: bool = True  # it may come in several files
    suffixes: tuple[str, ...] = ()  # beside these, files of other formats are no part of the data


def _table(name: str, open_table: OpenTable, mark: Any, **rest: Any) -> Format:
    return Format(name, partial(read_files, open_table), mark, **rest)


_NO_DATA = re.compile(
    r"(?i)/(readme|licen[cs]e|notes?|manifest|.*sums?)\b[^/]*$"
    r"|\.(md|rst|pdf|html|png|jpg|json|ya?ml|xml|log|py|ipynb|sh|crc|md5|sha\d*|lax|prj|wkt)$"
)
_ARRAYS, _TABLES = ("variable", "feature_dim"), ("variable",)
TEXT = Format("delimited text", text.read, b"")
FILES = [
    _table("Parquet", parquet.open_table, b"PAR1", suffixes=(".parquet", ".parq", ".pq")),
    _table("Arrow", arrow.open_table, rb"ARROW1|FEA1|\xff{4}", suffixes=(".arrow", ".feather")),
    _table("FITS", fits.open_table, b"SIMPLE  =", options=_TABLES, suffixes=(".fits", ".fits.gz")),
    _table("LAS", las.open_table, b"LASF", suffixes=(".las", ".laz")),
    _table(
        "FCS", fcs.open_table, rb"FCS[23]\.\d    ", options=_TABLES, suffixes=(".fcs", ".fcs.gz")
    ),
    _table("PLY", ply.open_table, rb"ply[\r\n]", suffixes=(".ply",)),
    _table(
        "VOTable", partial(astro.open_table, "VOTable", "votable"), astro.VOTABLE, options=_TABLES
    ),
    _table("IPAC", partial(astro.open_table, "an IPAC table", "ascii.ipac"), astro.IPAC),
    _table("MRT", partial(astro.open_table, "an MRT table", "ascii.mrt"), astro.MRT),
    Format(".npy", npy.read, rb"\x93NUMPY", _ARRAYS, joins=False),
    Format(".npz", npy.read_archive, npy.ARCHIVE, _ARRAYS, joins=False),
    Format("HDF5", hdf5.read, hdf5.MARK, _ARRAYS, suffixes=(".h5", ".hdf5", ".nc", ".nc4")),
    Format("NetCDF", netcdf.read, netcdf.CLASSIC, _ARRAYS, suffixes=(".nc",)),
    TEXT,
]
OBJECTS = [
    Format("Zarr", zarr.read, zarr.accepts, _ARRAYS),
    Format("a data frame", frames.read, frames.accepts),
    Format("an Arrow table", arrow.read, arrow.accepts),
    Format("an array", memory.read, lambda source: True, _ARRAYS),
]


def identify(source: Any, storage_options: Options) -> tuple[Format, Any]:
    """Return the format, and what its reader takes."""
    is_named = isinstance(source, str | os.PathLike)
    if is_named and (files := find_files(source, storage_options)):
        return _identify_files(files)
    if is_named or isinstance(source, Store):
        source = open_store(source, storage_options, read_only=True)
    return next(line for line in OBJECTS if line.mark(source)), source


def read_source(source: Any, request: Request, storage_options: Options) -> Opened:
    given, (found, source) = source, identify(source, storage_options)
    dialect = vars(request.text)
    if found.name in ("IPAC", "MRT") and any(value is not None for value in dialect.values()):
        found = TEXT  # The user has said how to read it.
    if found is not TEXT:
        refuse_unused("delimited text", **dialect)
    unused = {name: getattr(request, name) for name in _ARRAYS if name not in found.options}
    refuse_unused("arrays, not to tables", **unused)
    opened = found.read(source, request)
    is_listed = isinstance(given, str | os.PathLike) and isinstance(source, list) and found.joins
    if not (is_listed and (paths := paths_within(given, source, storage_options))):
        return opened
    return opened._replace(make_table=lambda: with_origins(opened.all_columns(), paths))


def _format_of(file: File) -> Format:
    start = head(file)
    return next(line for line in FILES if re.match(line.mark, start))


def _tell_of_foreign(files: list[File], found: Format) -> None:
    """Notes and indexes often lie beside the data. Anything else may be a part of it."""
    if others := [f.path.rpartition("/")[2] for f in files if not _NO_DATA.search(f.path)]:
        raise InputError(
            f"{listing(others, 3)} lie among {found.name} files, and are of another format: "
            "give a pattern that matches the files of one, such as *.csv."
        )


def _identify_files(files: list[File]) -> tuple[Format, list[File]]:
    """Files of a known suffix set the format. Others count if they have that format too."""
    named = (f for line in FILES for f in files if f.path.lower().endswith(line.suffixes))
    first = next(named, files[0])
    if (found := _format_of(first)) is TEXT:
        for file in files[:8]:
            refuse_if_known(file, head(file))
        return found, files
    if first.path.lower().endswith(found.suffixes):
        others = [file for file in files if not file.path.lower().endswith(found.suffixes)]
        with ThreadPoolExecutor(16) as pool:
            foreign = {
                f.path
                for f, own in zip(others, pool.map(_format_of, others), strict=True)
                if own is not found
            }
        _tell_of_foreign([file for file in files if file.path in foreign], found)
        files = [file for file in files if file.path not in foreign]
    if len(files) > 1 and not found.joins:
        raise InputError(
            f"Only tables are joined into one, and {first.name} is {found.name}: "
            "give a single file, or join them with xarray and pass the result."
        )
    return found, files
