"""Read a file on any file system through passing faults, and replace one safely."""

import io
import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import IO, Any, TypeVar, cast

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dlsddr.errors import InputError, StoreError
from dlsddr.io.storage.faults import is_passing
from dlsddr.io.storage.paths import resolved
from dlsddr.io.storage.secrets import remember_secrets
from dlsddr.io.storage.stores import (
    FIRST_CONTACT_SECONDS,
    Options,
    explained,
    filesystem,
    require_writable,
    retry_seconds,
)

T = TypeVar("T")
_BLOCK_BYTES, _KEPT_BLOCKS = 2**20, 32
_FOOTER_BYTES = 2**16  # what Parquet's reader takes of a file's end, each time that it opens it


@dataclass(frozen=True)
class File:
    """A file on any file system. Only ``name``, which holds no secret, is ever shown."""

    fs: fsspec.AbstractFileSystem = field(repr=False)
    path: str = field(repr=False)
    name: str
    patience: float = field(default_factory=retry_seconds, repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A worker has not seen the storage options, and must hide them in its errors too.
        vars(self).update(state)
        remember_secrets(self.fs.storage_options)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def is_web(self) -> bool:
        return self.path.startswith(("http://", "https://"))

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

    def patiently(self, read: Callable[[], T], *, first_contact: bool = False) -> T:
        """Call ``read``, and again for a while if the store has a passing fault."""
        patience = min(self.patience, FIRST_CONTACT_SECONDS) if first_contact else self.patience
        deadline, pause = time.monotonic() + patience, 0.05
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
        def ask() -> int:
            with explained(self.name):
                return self.fs.size(self.path)

        return self.patiently(ask)

    def part(self, start: int, stop: int) -> bytes:
        """Do as `read`, patiently."""
        return self.patiently(lambda: self.read(start, stop))

    def seekable(self, size: int | None = None) -> IO[bytes]:
        """Open the file for a library that seeks. Every request that it causes is retried."""
        if not self.is_local:
            return cast(IO[bytes], Ranges(self.part, self.size() if size is None else size))
        with explained(self.name):
            return open(self.path, "rb")


class Ranges(io.RawIOBase):
    """A file made of ``part(start, stop)``, which it asks for in blocks. It can be pickled."""

    def __init__(self, part: Callable[[int, int], bytes], size: int) -> None:
        self._part, self._size, self._place = part, size, 0
        self._block = lru_cache(_KEPT_BLOCKS)(
            lambda k: part(k * _BLOCK_BYTES, min((k + 1) * _BLOCK_BYTES, size))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Ranges, (self._part, self._size)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._place = offset + (0, self._place, self._size)[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start, stop = self._place, min(self._place + len(view), self._size)
        if stop - start > _BLOCK_BYTES or (stop == self._size and stop - start >= _FOOTER_BYTES):
            data = self._part(start, stop)
        else:
            blocks = range(start // _BLOCK_BYTES, -(-stop // _BLOCK_BYTES) if stop > start else 0)
            edges = ((k, start - k * _BLOCK_BYTES, stop - k * _BLOCK_BYTES) for k in blocks)
            data = b"".join(self._block(k)[max(low, 0) : high] for k, low, high in edges)
        view[: len(data)] = data
        self._place += len(data)
        return len(data)

    def readall(self) -> bytes:
        return self.read(max(self._size - self._place, 0)) or b""


@contextmanager
def replacing(url: str | os.PathLike[str], storage_options: Options) -> Iterator[IO[bytes]]:
    """Write a file, which takes the place of any at ``url`` only once it is whole."""
    require_writable(os.fspath(url))
    fs, path = filesystem(url, storage_options)
    if is_local := isinstance(fs, LocalFileSystem):
        path = resolved(path)
        if not os.path.isdir(folder := os.path.dirname(path)):
            raise InputError(f"The folder {folder} does not exist.")
        if os.path.isdir(path):
            raise InputError(f"{url} is a folder: choose another name for the file.")
    folder, _, name = path.rpartition("/")
    draft = f"{folder}/.{name[:100]}.{uuid.uuid4().hex[:8]}.partial"
    try:
        with explained(url):
            with fs.open(draft, "wb") as stream:
                yield stream
            (os.replace if is_local else fs.mv)(draft, path)
    except BaseException:
        with suppress(Exception):
            fs.rm_file(draft)
        raise
