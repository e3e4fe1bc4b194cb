"""The limits on a model's size and on a worker's memory."""

import ctypes
from contextlib import suppress

import dask

from dlsddr.errors import InputError, warn


def model_bytes() -> int:
    limit = dask.config.get("dlsddr.model-bytes", "256MiB")
    try:
        return dask.utils.parse_bytes(limit)
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"dlsddr.model-bytes must be a size such as 512MiB, not {limit!r}."
        ) from None


def release_free_memory() -> None:
    """Return free pages to the system, as Dask pauses a worker for them. Only glibc can."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def warn_of_limit(size: str) -> None:
    warn(
        f"The model stopped at {size}, though the rows hold more detail: raise "
        "dlsddr.model-bytes in Dask's configuration (up to 900MiB), or fit each region by itself."
    )
