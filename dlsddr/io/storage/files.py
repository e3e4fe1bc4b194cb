"""Find the files that a path, a folder or a pattern stands for, and read them."""

import os
import posixpath
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import IO, Any, TypeVar

import dask
import fsspec
from fsspec.implementations.local import LocalFileSystem

from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.faults import is_missing_bucket, is_passing
from dlsddr.io.storage.secrets import remember_secrets
from dlsddr.io.storage.stores import Options, explained, filesystem, redact

T = TypeVar("T")


def _retry_seconds() -> float:
    return float(dask.config.get("dlsddr.retry-seconds", 120))


@dataclass(frozen=True)
class File:
    """A file on any file system. Only ``name``, which holds no secret, is ever shown."""

    fs: fsspec.AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)
    name: str
    patience: float = field(default_factory=_retry_seconds, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A worker has not seen the storage options, and must hide them in its errors too.
        vars(self).update(state)
        remember_secrets(self.fs.storage_options)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_web(self) -> bool:
        return _is_web(self.path)

    @contextmanager
    def open(self, *, in_order: bool = False) -> Iterator[IO[bytes]]:
        """Open the file. Reading it only ``in_order`` asks nothing of a web server."""
        options = {"block_size": 0} if in_order and self.is_web else {}
        with explained(self.name), self.fs.open(self.path, "rb", **options) as stream:
            yield stream

    def read(self, start: int, stop: int) -> bytes:
        """Return the bytes from ``start`` to ``stop``, or as many as there are."""
        with explained(self.name):
            data = self.fs.cat_file(self.path, start=start, end=stop)
        if len(data) > stop - start:
            raise InputError(f"The server of {self.name} cannot send parts of it: download it.")
        return data

    def patiently(self, read: Callable[[], T]) -> T:
        """Call ``read``, and again for a while if the store has a passing fault."""
        deadline, pause = time.monotonic() + self.patience, 0.05
        while True:
            try:
                return read()
            except StoreError as error:
                fault = error.__context__
                if fault is None or not is_passing(fault) or time.monotonic() + pause > deadline:
                    raise
            time.sleep(pause)
            pause = min(2 * pause, 5.0)

    def size(self) -> int:
        with explained(self.name):
            return self.fs.size(self.path)


def find_files(url: str | os.PathLike[str], storage_options: Options) -> list[File] | None:
    """List the data files at ``url`` in natural order, or return None for a Zarr node."""
    url = os.fspath(url)
    if not url:
        raise InputError("The path is empty.")
    name = redact(url)
    fs, path = filesystem(url, storage_options)
    with explained(name):
        fs.invalidate_cache()
        folder = path.rstrip("/")
        is_file = fs.isfile(path)
        # A web server answers for a folder as it does for a file.
        if is_file and (not _is_web(path) or "?" in path):
            return [File(fs, path, name)]
        if any(fs.isfile(f"{folder}/{key}") for key in ("zarr.json", ".zgroup", ".zarray")):
            return None
        if is_file:
            return [File(fs, path, name)]
        if fs.isdir(path):
            paths = [p for p in fs.find(path) if not _is_hidden(p.removeprefix(folder))]
            absent = f"The folder {name} holds no data files."
        elif re.search(r"[*\[]" if _is_web(path) else r"[*?\[]", path):
            paths = [p for p, info in fs.glob(path, detail=True).items() if info["type"] == "file"]
            paths = [p for p in paths if not _is_hidden(posixpath.basename(p))]
            absent = f"No file matches {name}."
        else:
            _raise_store_fault(fs, path)
            paths, absent = [], f"There is no file or store at {name}."
    if not paths:
        raise InputError(absent)
    return [File(fs, p, redact(p)) for p in sorted(paths, key=natural_order)]


def _raise_store_fault(fs: fsspec.AbstractFileSystem, path: str) -> None:
    """Let a wrong key or a missing bucket surface: fsspec's `isfile` takes both for absence."""
    try:
        fs.ls(path)
    except (FileNotFoundError, NotADirectoryError) as error:
        if is_missing_bucket(error):
            raise


def _is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def _is_hidden(relative_path: str) -> bool:
    # Spark and Dask leave _SUCCESS, _metadata and .crc files beside the data.
    return any(part.startswith((".", "_")) for part in relative_path.split("/"))


def natural_order(path: str) -> list[str | int]:
    """Put part.2 before part.10, which is the order in which the rows were written."""
    return [int(run) if i % 2 else run for i, run in enumerate(re.split(r"(\d+)", path))]
