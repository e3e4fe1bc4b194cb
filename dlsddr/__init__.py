"""Clusters and filaments of point clouds too big for memory."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dlsddr.errors import DlsddrWarning, InputError, StoreError

if TYPE_CHECKING:
    from dlsddr.estimators.loading import load
    from dlsddr.estimators.lsddr import LSDDR
    from dlsddr.estimators.lsdrf import LSDRF
    from dlsddr.estimators.lsldgc import LSLDGC
    from dlsddr.estimators.tree import ClusterTree
    from dlsddr.io.readers.points import open_points
    from dlsddr.io.stored.geojson import write_geojson
    from dlsddr.io.stored.result import open_result
    from dlsddr.jobs import cluster, ridge
    from dlsddr.jobs.describing import describe
    from dlsddr.jobs.exporting import export

__version__ = "0.1.0"

# Names resolve on first use, so that the command starts without Numba or Dask.
_HOMES = {
    "ClusterTree": "estimators.tree",
    "LSDDR": "estimators.lsddr",
    "LSDRF": "estimators.lsdrf",
    "LSLDGC": "estimators.lsldgc",
    "cluster": "jobs",
    "describe": "jobs.describing",
    "export": "jobs.exporting",
    "load": "estimators.loading",
    "open_points": "io.readers.points",
    "open_result": "io.stored.result",
    "ridge": "jobs",
    "write_geojson": "io.stored.geojson",
}
__all__ = ["DlsddrWarning", "InputError", "StoreError"]
__all__ += _HOMES
_MODULES = ("baselines", "datasets", "metrics", "plot")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"dlsddr.{_HOMES[name]}"), name)
    if name in _MODULES:
        return import_module(f"dlsddr.{name}")
    raise AttributeError(f"module 'dlsddr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_MODULES])
