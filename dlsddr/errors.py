"""The faults that a user can cure. The command prints these without a traceback."""

import inspect
import os
import traceback
import warnings


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the cure."""


class StoreError(OSError):
    """A file or object store failed. The message names the cause and the cure."""


class DlsddrWarning(UserWarning):
    """The answer stands, but part of it deserves a look."""


def warn(message: str) -> None:
    """Warn at the first line outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frames = enumerate(traceback.walk_stack(inspect.currentframe()), 1)
    level = next((k for k, (frame, _) in frames if package not in frame.f_code.co_filename), 1)
    warnings.warn(message, DlsddrWarning, stacklevel=level)
