"""Keep compiled code: in which folder, and so that processes compile each kernel only once.

Numba's own key is the date of one file. It misses a change to a kernel that is called from another
file, and machines with different processors that fill one folder at once can swap their code.
"""

import hashlib
import logging
import os
import platform
import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core import event

#: Set while this process compiles, or waits for another that does.
compiling = threading.Event()
_turn = threading.RLock()
_PACKAGE = Path(__file__).parent.parent
_IMPORT = re.compile(rb"(?m)^\s*from dlsddr\.(core[\w.]*) import")


@cache
def _sources(module: str) -> bytes:
    path = _PACKAGE.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_bytes() if path.is_file() else b""


def _digest(module: str) -> str:
    """Hash the module, all of the core that it imports, and the processor."""
    seen, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            waiting += map(bytes.decode, _IMPORT.findall(_sources(name)))
    processor = f"{numba.config.CPU_NAME} {numba.config.CPU_FEATURES}"  # type: ignore[attr-defined]
    if "None" in processor:
        processor += llvmlite.binding.get_host_cpu_name()
        with suppress(RuntimeError):  # Not every system tells.
            processor += llvmlite.binding.get_host_cpu_features().flatten()
    parts = [platform.machine().encode(), processor.encode(), *map(_sources, sorted(seen))]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@cache
def cache_folder(module: str) -> str:
    """Return a writable folder for the kernels of ``module``, or nothing if there is none."""
    module = module.removeprefix("dlsddr.")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (numba.config.CACHE_DIR, _PACKAGE / "__pycache__", f"{home}/dlsddr"):  # type: ignore[attr-defined]
        with suppress(OSError):
            if root and _prepare(folder := Path(root, f"{module}-{_digest(module)}")):
                return str(folder)
    return ""


def _prepare(folder: Path) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    for path in folder.glob("*/*.nb[ic]"):
        # A crash or a full disk can leave one cut short. A whole one ends as a pickle does.
        with suppress(FileNotFoundError), path.open("rb") as stream:
            stream.seek(max(path.stat().st_size - 1, 0))
            if stream.read() != b".":
                path.unlink()
    return os.access(folder, os.W_OK)


class _NotCached(Exception):
    pass


class _Refusal(event.Listener):
    """Lets a kernel load from the cache, but not compile."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] is self._dispatcher:
            raise _NotCached

    def on_end(self, ended: event.Event) -> None:
        pass


def take_turns(dispatcher: Any, folder: str) -> Any:
    """Make a kernel say that it compiles, and wait for any process that is at it already."""
    compile_or_load = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with _turn:
            with (
                suppress(_NotCached),
                event.install_listener("numba:compile", _Refusal(dispatcher)),
            ):
                return compile_or_load(signature)
            _announce(bool(folder))
            with _alone(folder and os.path.join(folder, f"{dispatcher.__name__}.lock")):
                return compile_or_load(signature)

    dispatcher.compile = in_turn
    return dispatcher


@cache
def _announce(is_kept: bool) -> None:
    later = "Later runs start at once" if is_kept else "Set NUMBA_CACHE_DIR to keep the result"
    logging.getLogger("dlsddr").info("Compiling for this machine, for about a minute. %s.", later)


@contextmanager
def _alone(path: str) -> Iterator[None]:
    with ExitStack() as stack:
        if not compiling.is_set():
            compiling.set()
            stack.callback(compiling.clear)
        with suppress(ImportError, OSError):  # Without locks, each process compiles for itself.
            import fcntl

            fcntl.flock(stack.enter_context(open(path, "a")), fcntl.LOCK_EX)
        yield
