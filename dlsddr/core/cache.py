"""Choose the folder in which a module's compiled code is kept.

Numba's own key is the date of one file. It misses a change to a kernel that is called from another
file, and machines with different processors that fill one folder at once can swap their code.
"""

import hashlib
import os
import platform
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

import llvmlite.binding
import numba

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
    processor = llvmlite.binding.get_host_cpu_name()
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
