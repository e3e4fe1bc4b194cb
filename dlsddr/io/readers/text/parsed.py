"""Keep the numbers that opening a text file has parsed, so that no later pass parses them again.

They go to a scratch file, which any worker that can see it reads. The others parse the text.
"""

import os
import shutil
import tempfile
import weakref
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import dask
import numpy as np

_PREFIX = "dlsddr-parsed-"


class Kept(NamedTuple):
    """Where some rows lie in the scratch file, column after column."""

    offset: int
    columns: tuple[int, ...]


class Parsed:
    """A scratch file that lasts as long as this object. A pickled copy only reads it."""

    def __init__(self) -> None:
        folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        self._path, self._room = "", 0
        with suppress(OSError):
            _remove_orphans(Path(folder))
            handle, self._path = tempfile.mkstemp(prefix=_PREFIX, dir=os.path.abspath(folder))
            self._file = os.fdopen(handle, "wb", buffering=0)
            weakref.finalize(self, _discard, self._file, self._path, os.getpid())
            _claim(self._file)
            self._room = shutil.disk_usage(folder).free // 2

    def __getstate__(self) -> dict[str, Any]:
        return {"_path": self._path, "_room": 0}

    def keep(self, columns: dict[int, np.ndarray]) -> Kept | None:
        """Append float64 columns, if there is room."""
        data = b"".join(values.astype(np.float64).tobytes() for values in columns.values())
        self._room -= len(data)
        with suppress(OSError):
            if self._room > 0 and self._file.write(data) == len(data):
                return Kept(self._file.tell() - len(data), tuple(columns))
        return None

    def read(self, kept: Kept | None, rows: int, chosen: Sequence[int]) -> np.ndarray | None:
        """Return the ``chosen`` columns (rows, D), or None if they cannot be had."""
        with suppress(OSError, ValueError, KeyError):
            if kept:
                values = np.fromfile(self._path, count=rows * len(kept.columns), offset=kept.offset)
                places = {column: place for place, column in enumerate(kept.columns)}
                return values.reshape(len(places), rows)[[places[i] for i in chosen]].T
        return None


def _discard(file: IO[bytes], path: str, owner: int) -> None:
    file.close()
    if os.getpid() == owner:  # and not a fork of it
        with suppress(OSError):
            os.remove(path)


def _claim(file: IO[bytes]) -> bool:
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return True
    return False


def _remove_orphans(folder: Path) -> None:
    """A killed process leaves its file, but not its lock."""
    for path in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError), path.open("r+b") as file:
            if path.stat().st_size and _claim(file):
                path.unlink()
