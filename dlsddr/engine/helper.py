"""On a first run, have a second process compile what a fit needs last, on another core."""

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from dlsddr.core.cache import awaits_compiling

#: For each route, a module whose compiled functions every fit on it compiles.
_MARKS = {"": "modes.tree", "lattice": "spline.evaluation", "kernels": "mixture.evaluation"}
_MARKS["blur"] = "blur.cells"


def compile_beside(route: str = "", ridge_dim: int = 0) -> None:
    """Start on the code that all routes share, and go on with those of a ``route``."""
    if awaits_compiling(f"core.{_MARKS[route]}") and (os.cpu_count() or 1) > 1 and _is_python():
        with suppress(OSError, ValueError):  # the fit compiles whatever is left
            if (orders := _helper().stdin) and route:
                with orders:  # it ends with its input, so it serves one route
                    print(route, ridge_dim, file=orders)


def _is_python() -> bool:
    """Whether ``sys.executable`` is Python. In QGIS or a frozen program it is that program."""
    name = Path(sys.executable or "").name.lower()
    return name.startswith("python") and not getattr(sys, "frozen", False)


@cache
def _helper() -> "subprocess.Popen[str]":
    command = [sys.executable, "-P", "-m", "dlsddr.core.fields.warm_up"]
    silent = subprocess.DEVNULL
    paths = os.pathsep.join(path or os.getcwd() for path in sys.path)
    options: dict[str, Any] = {"env": os.environ | {"PYTHONPATH": paths}, "text": True}
    helper = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=silent, stderr=silent, **options
    )
    atexit.register(helper.wait)
    atexit.register(helper.kill)
    return helper
