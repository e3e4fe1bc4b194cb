"""Find the files that a path, a folder or a pattern stands for, and all of them."""

import atexit
import fnmatch
import os
import re
import shutil
import stat
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache
from pathlib import Path

import dask
from fsspec.implementations.local import LocalFileSystem

from dlsddr.errors import InputError
from dlsddr.io.storage.faults import is_missing_bucket
from dlsddr.io.storage.files import File
from dlsddr.io.storage.paths import absolute, resolved
from dlsddr.io.storage.stores import Options, explained, filesystem, redact

_WILD = re.compile(r"[*?\[]")
# Their folders keep files whose rows were deleted or replaced.
_TABLE_LOGS = {
    "_delta_log$": "a Delta Lake",
    r"\.hoodie$": "a Hudi",
    r"version-hint\.text$|.*\d.*\.metadata\.json": "an Iceberg",
}
_copies: list[str] = []
_last_copies: ContextVar[dict[str, str] | None] = ContextVar("dlsddr_pipes", default=None)


def find_files(url: str | os.PathLike[str], storage_options: Options) -> list[File] | None:
    """List the data files at ``url`` in natural order, or return None for a Zarr node."""
    if not (url := os.fspath(url)):
        raise InputError("The path is empty.")
    fs, path = filesystem(url, storage_options)
    given, name = File(fs, path, redact(url)), redact(url)
    if url == "-" or (given.is_local and _is_pipe(path)):
        return [File(LocalFileSystem(), absolute(_copy_of(url)), "the piped input")]
    fs.invalidate_cache()
    kind = _kind(given)
    # A web server answers for a folder as it does for a file.
    if kind == "file" and (not given.is_web or "?" in path):
        return [given]
    if is_zarr_node(given):
        return None
    if kind == "file":
        return [given]
    if kind == "directory":
        paths, absent = _walk(given, ["**"]), f"The folder {name} holds no data files."
    elif given.is_web and re.search(r"[*\[]", path):
        with explained(name):
            paths, absent = fs.glob(path), f"No file matches {name}."
    elif not given.is_web and (wild := _WILD.search(path)):
        root = path[: path.rfind("/", 0, wild.start()) + 1]
        paths = _walk(File(fs, root, name), path[len(root) :].split("/"))
        absent = f"No file matches {name}."
    else:
        _entries(given)  # A wrong key or a missing bucket must surface.
        paths, absent = [], f"There is no file or store at {name}."
    if not paths:
        raise InputError(absent)
    return [File(fs, p, redact(p)) for p in sorted(set(paths), key=natural_order)]


def paths_within(
    url: str | os.PathLike[str], files: list[File], storage_options: Options
) -> dict[str, str]:
    """Return the path of each of the ``files`` in its folder or pattern, by name; of one, none."""
    path = filesystem(url, storage_options)[1].rstrip("/")
    if not files[0].path.startswith(root := f"{path}/"):
        if files[0].path == path or not (wild := _WILD.search(path)):
            return {}
        root = path[: path.rfind("/", 0, wild.start()) + 1]
    return {file.name: file.path.removeprefix(root) for file in files}


def is_zarr_node(folder: File) -> bool:
    keys = (f"{folder.path.rstrip('/')}/{key}" for key in ("zarr.json", ".zgroup", ".zarray"))
    return any(_kind(File(folder.fs, key, folder.name)) == "file" for key in keys)


def would_list(source: str, path: str) -> bool:
    """Whether a new file at ``path`` would become part of the folder or pattern ``source``."""
    pattern, states = source.split("/") + ["**"] * (not _WILD.search(source)), {0}
    for name in path.split("/"):
        states = _advance(pattern, states, name)
    return len(pattern) in states


def _kind(file: File) -> str | None:
    if file.is_local:
        return (
            "file" if os.path.isfile(file.path) else "directory" * os.path.isdir(file.path) or None
        )

    def ask() -> str | None:
        with explained(file.name):
            try:
                return file.fs.info(file.path)["type"]
            except (FileNotFoundError, PermissionError):  # S3 may say either of what is absent.
                return None

    return file.patiently(ask, first_contact=True)


def _entries(folder: File) -> dict[str, bool]:
    """Return the paths in a folder, and whether each is a folder."""

    def ask() -> dict[str, bool]:
        with explained(folder.name):
            try:
                listed = folder.fs.ls(folder.path, detail=True)
            except (FileNotFoundError, NotADirectoryError) as error:
                if is_missing_bucket(error):
                    raise
                return {}
        return {
            path: os.path.isdir(path) if folder.is_local else entry["type"] == "directory"
            for entry in listed
            if (path := entry["name"].rstrip("/")) != folder.path.rstrip("/")
        }

    return folder.patiently(ask)


def _advance(pattern: list[str], states: set[int], name: str) -> set[int]:
    """Return how far into the ``pattern`` a path may be after one more ``name``."""

    def following(state: int) -> Iterator[int]:
        if state == len(pattern):
            return
        # Spark and Dask leave _SUCCESS, _temporary and .crc files beside the data.
        is_shown = not name.startswith((".", "_")) or pattern[state][:1] == name[:1]
        if pattern[state] == "**":
            yield from (state, state + 1) if is_shown else ()
            yield from following(state + 1)
        elif is_shown and (name == pattern[state] or fnmatch.fnmatchcase(name, pattern[state])):
            yield state + 1

    return {after for state in states for after in following(state)}


def _walk(root: File, pattern: list[str]) -> list[str]:
    """Match level by level, through links. fsspec's own `glob` passes over what it cannot list."""
    found, level = [], {root.path: {0}}
    _look_above(root)
    with ThreadPoolExecutor(16) as pool:  # On an object store the time goes in waiting.
        while level:
            folders = [File(root.fs, path, root.name) for path in level]
            listings, level = zip(level.values(), pool.map(_entries, folders), strict=True), {}
            for states, entries in listings:
                for path, is_folder in entries.items():
                    _refuse_table_log(root, name := path.rpartition("/")[2])
                    onward = _advance(pattern, states, name)
                    if not is_folder and len(pattern) in onward:
                        found.append(path)
                    elif is_folder and onward - {len(pattern)} and not _leads_back(root, path):
                        level[path] = onward
    return found


def _refuse_table_log(root: File, name: str) -> None:
    for pattern, table in _TABLE_LOGS.items():
        if re.match(pattern, name):
            raise InputError(
                f"{root.name} is in {table} table, whose files include deleted rows: "
                "read it with its own library, and pass the Arrow table or save it."
            )


def _look_above(root: File) -> None:
    """A partition's folder, or Iceberg's for data, has its table's log further up."""
    path = resolved(root.path) if root.is_local else root.path.rstrip("/")
    while re.search("/([^/]*=[^/]*|data)$", path):
        path = path.rpartition("/")[0]
        for name in ("_delta_log", ".hoodie", "metadata"):
            if _kind(folder := File(root.fs, f"{path}/{name}", root.name)) == "directory":
                for entry in _entries(folder) if name == "metadata" else [name]:
                    _refuse_table_log(root, entry.rpartition("/")[2])


def _leads_back(root: File, path: str) -> bool:
    if not (root.is_local and os.path.islink(path)):
        return False
    target, parts = resolved(path), path.split("/")
    return any(resolved("/".join([*parts[:n], ""])) == target for n in range(1, len(parts)))


def _is_pipe(path: str) -> bool:
    return os.path.exists(path) and (stat.S_ISFIFO(os.stat(path).st_mode) or path == "/dev/stdin")


@contextmanager
def one_reading() -> Iterator[None]:
    """Let all that opens a named pipe within share one reading of it."""
    token = _last_copies.set(_last_copies.get() or {})
    try:
        yield
    finally:
        _last_copies.reset(token)


@atexit.register
def remove_copies() -> None:
    while _copies:
        Path(_copies.pop()).unlink(missing_ok=True)


def _copy_of(pipe: str) -> str:
    """A pipe can be read once, and rows are read several times."""
    if pipe in ("-", "/dev/stdin"):
        return _copy_of_stdin()
    known = _last_copies.get()
    known = {} if known is None else known
    return known.get(pipe) or known.setdefault(pipe, _copy(pipe))


@cache
def _copy_of_stdin() -> str:
    return _copy("-")


def _copy(pipe: str) -> str:
    folder = dask.config.get("temporary-directory", None)
    with (
        explained("the copy of the piped input"),
        nullcontext(sys.stdin.buffer) if pipe == "-" else open(pipe, "rb") as stream,
        tempfile.NamedTemporaryFile(dir=folder, prefix="dlsddr-", delete=False) as copy,
    ):
        _copies.append(copy.name)
        shutil.copyfileobj(stream, copy)
    return copy.name


def natural_order(path: str) -> list[str | int]:
    """Put part.2 before part.10, which is the order in which the rows were written."""
    return [int(run) if i % 2 else run for i, run in enumerate(re.split(r"(\d+)", path))]
