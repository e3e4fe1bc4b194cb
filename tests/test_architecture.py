"""Imports point down the list of rooms only."""

import ast
import sys
from pathlib import Path

import pytest

import dlsddr

ROOT = Path(dlsddr.__file__).parent
ROOMS = ["errors", "core", "engine", "io", "estimators", "jobs", "plot", "cli"]
RANKS = {name: rank for rank, name in enumerate(ROOMS)}
# These stand beside the rooms: they may use the mathematics, and no room may use them.
BESIDE = {"baselines", "datasets", "metrics"}
LIBRARIES = {"core": {"numba", "numpy", "scipy"}}
LIBRARIES["engine"] = LIBRARIES["core"] | {"dask", "distributed", "threadpoolctl", "IPython"}
FILES = [path for path in ROOT.rglob("*.py") if path.parent != ROOT or "__" not in path.name]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "write imports in full"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports_point_one_way(path):
    room = path.relative_to(ROOT).parts[0].removesuffix(".py")
    for name in imports(path):
        top, _, rest = name.partition(".")
        target = rest.partition(".")[0]
        if top != "dlsddr":
            assert top in sys.stdlib_module_names or top in LIBRARIES.get(room, {top}), name
        elif room in BESIDE:
            assert target in BESIDE | {"core", "errors"}, name
        elif target != "__version__":
            assert RANKS.get(target, len(ROOMS)) <= RANKS[room], name
