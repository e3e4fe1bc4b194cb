"""The limit on a model's size."""

import dask

from dlsddr.errors import InputError, warn

# The largest model that `docs/clusters.md` allows.
_MOST_BYTES = 3 * 2**30


def model_bytes() -> int:
    limit = dask.config.get("dlsddr.model-bytes", "1500MiB")
    try:
        size = dask.utils.parse_bytes(limit)
    except (ValueError, TypeError, AttributeError):
        raise InputError(
            f"dlsddr.model-bytes must be a size such as 512MiB, not {limit!r}."
        ) from None
    if size > _MOST_BYTES:
        warn(f"dlsddr.model-bytes is {limit}, but a model stops growing at 3GiB.")
    return min(size, _MOST_BYTES)


def warn_of_limit(size: str) -> None:
    warn(
        f"The model stopped at {size}, though the rows hold more detail: raise "
        "dlsddr.model-bytes in Dask's configuration (up to 3GiB), or fit each region by itself."
    )
