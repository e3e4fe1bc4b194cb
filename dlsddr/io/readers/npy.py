"""Open a .npy file lazily, on any file system."""

import math
import tokenize
from dataclasses import dataclass

import numpy as np

from dlsddr.errors import InputError
from dlsddr.io.readers.request import Opened, Request
from dlsddr.io.storage.files import File
from dlsddr.io.table.arrays import labelled, lazy, read_chunks
from dlsddr.io.table.blocks import block_rows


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
        data = self.file.patiently(lambda: self.file.read(self.offset + start, self.offset + stop))
        if len(data) != stop - start:
            raise InputError(f"{self.file.name} has changed since it was opened.")
        first = sum(end[0] for end in ends) - start
        steps = [run.step * s for run, s in zip(runs, strides, strict=True)]
        values = np.ndarray([len(run) for run in runs], self.dtype, data, first, steps)
        return values.copy().reshape(shape)


def read(files: list[File], request: Request) -> Opened:
    """Open a .npy file. The fields of a structured array are its columns."""
    (file,) = files
    with file.open() as stream:
        try:
            if np.lib.format.read_magic(stream) == (1, 0):
                shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
            else:
                shape, fortran, dtype = np.lib.format.read_array_header_2_0(stream)
        except (ValueError, tokenize.TokenError):
            raise InputError(f"{file.name} has a damaged .npy header.") from None
        offset = stream.tell()
    if dtype.hasobject or not shape or not math.prod(shape):
        raise InputError(f"{file.name} holds {dtype} of shape {shape}, not rows of numbers.")
    if file.size() < offset + math.prod(shape) * dtype.itemsize:
        raise InputError(f"{file.name} is cut short: it is smaller than its header says.")
    stored = _NpyValues(file, offset, shape[::-1] if fortran else shape, dtype)
    most = block_rows(math.ceil(dtype.itemsize / 8))
    if fortran and len(shape) > 1:
        most = block_rows(shape[-1])
    values = lazy(stored, read_chunks(stored.shape, {}, range(len(shape)), most))
    return request.flatten(labelled(values.T if fortran else values), request.variable)
