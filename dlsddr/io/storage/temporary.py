"""A file on this machine's scratch disk, which lasts as long as its object."""

import os
import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import dask

_PREFIX = "dlsddr-kept-"


class TemporaryFile:
    """It takes at most half of the free space. A pickled copy only reads it."""

    def __init__(self) -> None:
        folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        self.path, self.room, self._lock = "", 0, threading.Lock()
        with suppress(OSError):
            _remove_orphans(Path(folder))
            handle, self.path = tempfile.mkstemp(prefix=_PREFIX, dir=os.path.abspath(folder))
            self._file = os.fdopen(handle, "wb", buffering=0)
            weakref.finalize(self, _discard, self._file, self.path, os.getpid())
            _claim(self._file)
            self.room = shutil.disk_usage(folder).free // 2

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, room=0, _lock=threading.Lock())

    def append(self, data: bytes) -> int | None:
        """Return where the ``data`` begins, or None if there is no room for it."""
        with self._lock, suppress(OSError):
            self.room -= len(data)
            if self.room > 0 and self._file.write(data) == len(data):
                return self._file.tell() - len(data)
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
    """A killed process leaves its file, but not its lock. Windows deletes no file that is open."""
    for path in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            with path.open("r+b") as file:
                is_left = path.stat().st_size and (os.name == "nt" or _claim(file))
            if is_left:
                path.unlink()
