"""The faults that a user can cure. The command prints these without a traceback."""

import importlib
import inspect
import os
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the cure."""


class StoreError(OSError):
    """A file or object store failed. The message names the cause and the cure."""


class DlsddrWarning(UserWarning):
    """The answer stands, but part of it deserves a look."""


_collected: ContextVar[list[str] | None] = ContextVar("dlsddr_warnings", default=None)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's warnings in a list. The module `warnings` would take every thread's."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Warn at the first line outside the package."""
    if (notes := _collected.get()) is not None:
        notes.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    level = next((k for k, (frame, _) in frames if package not in frame.f_code.co_filename), 1)
    warnings.warn(message, DlsddrWarning, stacklevel=level)


def optional_import(module: str, needed_by: str, extra: str = "formats") -> Any:
    """Import a package of one of our extras, or say which to install."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{needed_by} needs the package {module.partition('.')[0]}: "
            f"install dlsddr's {extra!r} extra."
        ) from None
