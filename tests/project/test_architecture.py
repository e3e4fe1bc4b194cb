"""Imports point down the list of rooms only."""

import ast
import re
import sys
from pathlib import Path

import pytest

import dlsddr

ROOT = Path(dlsddr.__file__).parent
CORE = ["cache", "jit", "hashing", "lanes", "vectors", "sample", "mixture", "ratios", "gaussians"]
CORE += ["spline", "ascent", "modes", "graph", "blur", "filaments", "sheets", "catalogue", "fields"]
IO = ["storage", "table", "readers", "stored"]
ROOMS = ["errors", *(f"core.{name}" for name in CORE), "legacy", "engine"]
ROOMS += [*(f"io.{name}" for name in IO), "estimators", "jobs", "plot", "cli"]
# These stand beside the rooms: they may use the mathematics, and no room may use them.
BESIDE = ["baselines", "datasets", "metrics"]
LIBRARIES = {"core": {"llvmlite", "numba", "numpy", "scipy"}}
LIBRARIES["legacy"] = LIBRARIES["core"]
LIBRARIES["engine"] = LIBRARIES["core"] | {
    "dask",
    "distributed",
    "cloudpickle",
    "threadpoolctl",
    "IPython",
}
FLOORS = {ROOT, ROOT / "core", ROOT / "io"}
FILES = [path for path in ROOT.rglob("*.py") if path.parent not in FLOORS or "__" not in path.name]


def imports(node):
    """Yield what a module imports when it runs."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert node.level == 0, "write imports in full"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


def room_of(module):
    (room,) = [room for room in ROOMS + BESIDE if f"{module}.".startswith(f"{room}.")]
    return room


@pytest.mark.long
@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports_point_one_way(path):
    room = room_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
    for name in imports(ast.parse(path.read_text())):
        top, _, rest = name.partition(".")
        if top != "dlsddr":
            allowed = LIBRARIES.get(room.partition(".")[0], {top})
            assert top in sys.stdlib_module_names or top in allowed, name
        elif room in BESIDE:
            assert room_of(rest).partition(".")[0] in [*BESIDE, "core", "errors"], name
        elif rest != "__version__":
            assert room_of(rest) in ROOMS[: ROOMS.index(room) + 1], name


def test_nothing_asks_for_the_kind_of_a_field_or_an_estimators_private_parts():
    for path in FILES:
        text = path.read_text()
        assert not re.search(r"isinstance\(.*(Field|Ratios)\b", text), path
        if path.parent.name in ("jobs", "plot", "cli"):
            assert not re.search(r"\b(model|estimator)\._[a-z]", text), path


def test_the_manual_points_to_files_that_exist():
    page = (ROOT.parent / "docs/architecture.md").read_text()
    named = re.findall(r"`((?:core|engine|io|estimators|jobs)/[\w/.]+)`", page)
    assert len(named) > 30
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_every_number_of_the_method_has_a_comment_above_it_or_its_group():
    for path in FILES:
        if path.relative_to(ROOT).parts[0] in ("core", "estimators") and path.name != "jit.py":
            for group in path.read_text().split("\n\n"):
                if re.search(r"(?m)^[A-Z_][A-Z_, ]* = [-(\[]?\d", group):
                    assert group.lstrip().startswith("#") or "\n#" in group, (path, group)


def test_no_two_classes_have_one_name():
    names = [n for path in FILES for n in re.findall(r"(?m)^class ([A-Z]\w*)", path.read_text())]
    assert sorted(name for name in set(names) if names.count(name) > 1) == []
