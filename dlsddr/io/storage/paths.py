"""Paths of this machine, in one form on every system: absolute, and with forward slashes.

That is fsspec's form, and a URL's, so all other code may split a path at "/".
"""

import os
from os import path as system
from typing import Any

from fsspec.implementations.local import LocalFileSystem

Named = str | os.PathLike[str]


def is_local(url: Named) -> bool:
    return "://" not in (url := os.fspath(url)) or url.startswith(("file://", "local://"))


def absolute(path: Named) -> str:
    """Workers may run in another folder than the client."""
    return _with_slashes(system.abspath(system.expanduser(path)))


def resolved(path: Named) -> str:
    """Do as `absolute`, and follow all links."""
    return _with_slashes(system.realpath(system.expanduser(path)))


def canonical(path: Named) -> str:
    """Return a name that all spellings of a place share. On Windows, case does not count."""
    return _with_slashes(system.normcase(resolved(path)))


def address(fs: Any, path: str) -> str:
    """Do as `canonical`, on any file system."""
    if isinstance(fs, LocalFileSystem):
        return canonical(path)
    return fs.unstrip_protocol(path).rstrip("/")


def last_name(url: str) -> str:
    """Return the name of a file or store, which may have been given on another system."""
    return url.replace("\\", "/").rstrip("/").rpartition("/")[2]


def _with_slashes(path: str) -> str:
    return path.replace(system.sep, "/")
