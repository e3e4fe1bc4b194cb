"""Keep compiled code: in which folder, and so that processes compile each function only once.

Numba's own key is the date of one file. It misses a change to a function called from another
file, and machines with different processors that fill one folder at once can swap their code.
"""

import atexit
import hashlib
import logging
import os
import platform
import re
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

#: Set while this process compiles, or waits for another that does.
compiling = threading.Event()
_turn = threading.RLock()
_PACKAGE = Path(__file__).parent.parent
# Windows ends a path at 260 characters, and Numba's own names within a folder take up to 130.
_LONGEST_FOLDER = 129 if os.name == "nt" else 4000
_IMPORT = re.compile(rb"(?m)^\s*from dlsddr\.(core[\w.]*) import")


@cache
def _sources(module: str) -> bytes:
    path = _PACKAGE.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_bytes() if path.is_file() else b""


@cache
def _imports(module: str) -> list[str]:
    return [name.decode() for name in _IMPORT.findall(_sources(module))]


def _digest(module: str) -> str:
    """Hash the module, all of the core that it imports, and the processor."""
    seen, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in seen:
            seen.add(name)
            waiting += _imports(name)
    processor = " ".join(
        str(getattr(numba.config, key, None)) for key in ("CPU_NAME", "CPU_FEATURES")
    )
    if "None" in processor:
        processor += llvmlite.binding.get_host_cpu_name()
        with suppress(RuntimeError):  # Not every system tells.
            processor += llvmlite.binding.get_host_cpu_features().flatten()
    parts = [platform.machine().encode(), processor.encode(), *map(_sources, sorted(seen))]
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


@cache
def cache_folder(module: str) -> str:
    """Return a writable folder for the compiled code of ``module``, or nothing if there is none.

    Numba reads only folders that it can write, so one that is prepared but read-only is copied.
    """
    module = module.removeprefix("dlsddr.")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    roots = getattr(numba.config, "CACHE_DIR", ""), _PACKAGE / "__pycache__", f"{home}/dlsddr"
    prepared: list[Path] = []
    for root in (*filter(None, roots), None):
        with suppress(OSError):
            if root or prepared:
                folder = Path(root or _passing_root(), f"{module}-{_digest(module)}")
                if len(str(folder)) <= _LONGEST_FOLDER and _prepare(folder, prepared):
                    return str(folder)
                prepared += folder.glob("*/*.nb[ic]")
    return ""


def awaits_compiling(module: str) -> bool:
    """Tell whether no compiled code of ``module`` is kept yet, though it would be."""
    folder = cache_folder(f"dlsddr.{module}")
    is_off = getattr(numba.config, "DISABLE_JIT", False)
    return bool(folder) and not is_off and not any(Path(folder).glob("*/*.nbi"))


@cache
def _passing_root() -> str:
    atexit.register(shutil.rmtree, root := tempfile.mkdtemp(prefix="dlsddr-"), ignore_errors=True)
    return root


def _prepare(folder: Path, prepared: list[Path]) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        return False
    for path in prepared:
        if not (copy := folder / path.parent.name / path.name).exists():
            copy.parent.mkdir(exist_ok=True)
            shutil.copyfile(path, unfinished := f"{copy}.{os.getpid()}")
            os.replace(unfinished, copy)
    for path in folder.glob("*/*.nb[ic]"):
        # A crash or a full disk can leave one cut short. A whole one ends as a pickle does.
        with suppress(FileNotFoundError), path.open("rb") as stream:
            stream.seek(max(path.stat().st_size - 1, 0))
            if stream.read() != b".":
                path.unlink()
    return True


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """Do as ``numba.njit(cache=True)``, which is all that is left if its private parts change."""
    folder, settings = cache_folder(function.__module__), vars(numba.config)
    theirs, settings["CACHE_DIR"] = settings.get("CACHE_DIR", ""), folder
    try:
        dispatcher = numba.njit(cache=bool(folder), **options)(function)
    finally:
        settings["CACHE_DIR"] = theirs
    with suppress(ImportError, AttributeError):
        _take_turns(dispatcher, folder)
    return dispatcher


class _NotCached(Exception):
    pass


@cache
def _refusal() -> Any:
    from numba.core.event import Listener

    class Refusal(Listener):
        """Lets a compiled function load from the cache, but not compile."""

        thread = 0

        def on_start(self, started: Any) -> None:
            if threading.get_ident() == self.thread:
                raise _NotCached

        def on_end(self, ended: Any) -> None:
            pass

    return Refusal()


def _take_turns(dispatcher: Any, folder: str) -> None:
    """Make a function say that it compiles, and wait for any process that is at it already."""
    from numba.core.event import install_listener

    compile_or_load, refusal = dispatcher.compile, _refusal()

    def in_turn(*arguments: Any, **options: Any) -> Any:
        with _turn:
            refusal.thread = threading.get_ident()
            with (
                suppress(_NotCached, ValueError, TypeError),  # the last two: events have changed
                install_listener("numba:compile", refusal),
            ):
                return compile_or_load(*arguments, **options)
            _announce(bool(folder))
            with _alone(folder and os.path.join(folder, f"{dispatcher.__name__}.lock")):
                return compile_or_load(*arguments, **options)

    dispatcher.compile = in_turn


@cache
def _announce(is_kept: bool) -> None:
    later = "Later runs start at once" if is_kept else "Set NUMBA_CACHE_DIR to keep the result"
    logging.getLogger("dlsddr").info("Compiling for this machine, for some seconds. %s.", later)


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
