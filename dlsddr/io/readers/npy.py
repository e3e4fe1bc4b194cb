"""Open a .npy file, or the arrays of a .npz, lazily and on any file system."""

import math
import struct
import tokenize
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from typing import IO, Any

import dask.array as da
import numpy as np
import xarray as xr

from dlsddr.errors import InputError
from dlsddr.io.readers.content import cut_short, require_small, understood
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.arrays import labelled, lazy, no_such_variable, read_chunks
from dlsddr.io.table.blocks import block_rows
from dlsddr.io.table.columns import listing

#: A zip file whose first member is an array.
ARCHIVE = rb"(?s)PK\x03\x04.{26}[^\0]{0,200}?\.npy"


@dataclass(frozen=True)
class _NpyValues:
    """The values of a .npy file in their stored order, read by byte range."""

    file: File
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[slice, ...]) -> np.ndarray:
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - len(key))
        # Dask may fold a later slice or a single position into this read.
        picks = [range(size)[part] for part, size in zip(key, self.shape, strict=True)]
        runs = [pick if isinstance(pick, range) else range(pick, pick + 1) for pick in picks]
        shape = [len(pick) for pick in picks if isinstance(pick, range)]
        if not all(runs):
            return np.empty(shape, self.dtype)
        strides = [self.dtype.itemsize * math.prod(self.shape[i + 1 :]) for i in range(self.ndim)]
        ends = [(run[0] * s, run[-1] * s) for run, s in zip(runs, strides, strict=True)]
        start, stop = sum(map(min, ends)), sum(map(max, ends)) + self.dtype.itemsize
        data = self.file.part(self.offset + start, self.offset + stop)
        if len(data) != stop - start:
            raise InputError(f"{self.file.name} has changed since it was opened.")
        first = sum(end[0] for end in ends) - start
        steps = [run.step * s for run, s in zip(runs, strides, strict=True)]
        values = np.ndarray([len(run) for run in runs], self.dtype, data, first, steps)
        return values.copy().reshape(shape)


def read(files: list[File], request: Request) -> Opened:
    """Open a .npy file. The fields of a structured array are its columns."""
    return request.flatten(labelled(_open(files[0], 0)), request.variable)


def read_archive(files: list[File], request: Request) -> Opened:
    """Open the array ``variable``, or the only one, or all of one dimension as columns."""
    file, variable = files[0], request.variable
    arrays, known = _members(file, lambda name: variable in (None, name))
    if variable not in (None, *known):
        raise no_such_variable(str(variable), known)

    def others() -> dict[str, xr.Variable | None]:
        rest = _members(file, lambda name: name not in arrays)[0]
        found = {name: xr.DataArray(values).variable for name, values in rest.items()}
        return {name: found.get(name) for name in known if name not in arrays}

    if len(arrays) == 1:
        opened = request.flatten(labelled(*arrays.values()), None, None, others)
        return opened._replace(variables=known)
    is_wide = any(values.ndim > 1 for values in arrays.values())
    if not arrays or (is_wide and not set(request.columns or [None]) <= set(arrays)):
        raise InputError(
            f"{file.name} holds several arrays, or pickled ones: "
            f"choose the `variable` from {listing(known)}."
        )
    columns = {name: (f"point_{len(a)}", a) for name, a in arrays.items() if a.ndim == 1}
    arrays = {name: arrays[name] for name in columns}
    return request.flatten(xr.Dataset(columns), None, None, others)


def _members(file: File, is_wanted: Callable[[str], bool]) -> tuple[dict[str, Any], list[str]]:
    """Open those that are wanted, unless they are pickled. Also list all but single values."""
    arrays: dict[str, Any] = {}
    known: list[str] = []
    with understood(file, ".npz"), file.seekable() as stream, zipfile.ZipFile(stream) as archive:
        members = {m.filename.removesuffix(".npy"): m for m in archive.infolist()}
        packed = (m.file_size for name, m in members.items() if m.compress_type and is_wanted(name))
        require_small(file, "a compressed .npz", sum(packed))
        for name, member in members.items():
            with archive.open(member) as own:
                shape, _, dtype = _header(file, own)
            known += [name] * bool(shape and math.prod(shape))
            if name not in known or dtype.hasobject or not is_wanted(name):
                continue
            if member.compress_type:
                arrays[name] = np.lib.format.read_array(archive.open(member))
            else:  # A member's values follow a header of 30 bytes, its name, and an extra field.
                start = member.header_offset + 30
                lengths = struct.unpack("<HH", file.part(start - 4, start))
                arrays[name] = _open(file, start + sum(lengths))
    return arrays, known


def _header(file: File, stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    damaged = InputError(f"{file.name} has a damaged .npy header.")
    try:
        if (version := np.lib.format.read_magic(stream)) == (1, 0):
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, fortran, dtype = np.lib.format.read_array_header_2_0(stream)
        if version == (3, 0) and dtype.names:  # which differs only in that its names are UTF-8
            dtype.names = tuple(name.encode("latin-1").decode() for name in dtype.names)
    except (ValueError, TypeError, LookupError, SyntaxError, tokenize.TokenError):
        raise damaged from None
    if version not in ((1, 0), (2, 0), (3, 0)) or min(shape, default=0) < 0:
        raise damaged
    return shape, fortran, dtype


def _open(file: File, start: int) -> da.Array:
    with file.seekable() as stream:
        stream.seek(start)
        (shape, fortran, dtype), offset = _header(file, stream), stream.tell()
    if dtype.hasobject or not shape or not math.prod(shape):
        raise InputError(f"{file.name} holds {dtype} of shape {shape}, not rows of numbers.")
    if file.size() < offset + math.prod(shape) * dtype.itemsize:
        raise cut_short(file.name)
    stored = _NpyValues(file, offset, shape[::-1] if fortran else shape, dtype)
    most = block_rows(math.ceil(dtype.itemsize / 8))
    if fortran and len(shape) > 1:
        most = block_rows(shape[-1])
    values = lazy(stored, read_chunks(stored.shape, {}, range(len(shape)), most))
    return values.T if fortran else values
