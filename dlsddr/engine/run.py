"""Run a graph as one named stage, on the active client or else on threads."""

from typing import Any

import dask
from threadpoolctl import threadpool_limits


def compute(*collections: Any, stage: str) -> tuple[Any, ...]:
    """Compute Dask collections as part of the stage named ``stage``."""
    # Dask owns the cores: BLAS threads on top of its own would fight over them.
    with threadpool_limits(1):
        return dask.compute(*collections)
