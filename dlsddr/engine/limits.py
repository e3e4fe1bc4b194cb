"""The limit on a model's size."""

import dask

from dlsddr.errors import InputError, warn


def model_bytes() -> int:
    limit = dask.config.get("dlsddr.model-bytes", "1500MiB")
    try:
        return dask.utils.parse_bytes(limit)
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"dlsddr.model-bytes must be a size such as 512MiB, not {limit!r}."
        ) from None


def warn_of_limit(size: str) -> None:
    warn(
        f"The model stopped at {size}, though the rows hold more detail: raise "
        "dlsddr.model-bytes in Dask's configuration (up to 3GiB), or fit each region by itself."
    )
