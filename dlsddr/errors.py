"""The faults that a user can cure. The command prints these without a traceback."""


class InputError(ValueError):
    """The data or a setting cannot be used. The message names the cause and the cure."""


class StoreError(OSError):
    """A file or object store failed. The message names the cause and the cure."""


class DlsddrWarning(UserWarning):
    """The answer stands, but part of it deserves a look."""
