"""Shorten the imports, which are most of a small job's time."""

import gc
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

# scikit-learn imports these, and uses them in nothing that a job calls.
_DEFERRED = "scipy.stats", "scipy.optimize"


def _deferred(name: str) -> ModuleType:
    """Return a stand-in that imports the module once something is taken from it."""
    stand_in = ModuleType(name)

    def take(attribute: str) -> Any:
        if attribute in ("__file__", "__cached__"):  # tools ask these of every module
            raise AttributeError(attribute)
        if sys.modules.get(name) is stand_in:
            del sys.modules[name]
        return getattr(importlib.import_module(name), attribute)

    stand_in.__getattr__ = take  # type: ignore[method-assign]
    return stand_in


@contextmanager
def quick_imports() -> Iterator[None]:
    """Imports make no garbage, and looking for it would take a fifth of their time."""
    stand_ins = {name: _deferred(name) for name in _DEFERRED if name not in sys.modules}
    sys.modules.update(stand_ins)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        for name, stand_in in stand_ins.items():
            if sys.modules.get(name) is stand_in:
                del sys.modules[name]
