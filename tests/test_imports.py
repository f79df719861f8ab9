"""Imports go one way, as docs/code.md lists the packages."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "physgl_torch"
ORDER = ["cli", "study", "estimation", "results", "report", "flow", "readings", "feeder"]
USERS = {
    "hydra": {"cli"},
    "omegaconf": {"cli"},
    "opendssdirect": {"feeder"},
    "dss": {"feeder"},
    "torch": {"cli", "study", "estimation", "results", "flow"},
}


def imported(path):
    """The parts of each name that a module imports, also inside functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: imports are absolute"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_the_map_lists_every_package_in_order():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(ORDER)
    assert re.findall(r"(?m)^\| `(\w+)/` \|", (ROOT / "docs/code.md").read_text(encoding="utf-8")) == ORDER


@pytest.mark.parametrize("package", ORDER)
def test_a_package_imports_only_those_below_it_and_its_own_libraries(package):
    below = {*ORDER[ORDER.index(package) :], "errors", "__version__"}
    wrong = [
        f"{path.name}: {'.'.join([top, *rest])}"
        for path in (PACKAGE / package).rglob("*.py")
        for top, *rest in imported(path)
        if package not in USERS.get(top, ORDER) or (top == "physgl_torch" and not below & set(rest[:1]))
    ]
    assert not wrong


def test_only_launching_imports_hydra():
    users = [
        path
        for path in (PACKAGE / "cli").rglob("*.py")
        for top, *_ in imported(path)
        if top in USERS.keys() - {"torch"}
    ]
    assert {path.relative_to(PACKAGE / "cli").parts[0] for path in users} == {"launching"}


def test_no_modules_import_each_other_even_for_types():
    modules = {
        path.relative_to(ROOT).with_suffix("").as_posix().removesuffix("/__init__"): path
        for path in PACKAGE.rglob("*.py")
    }

    def module(parts):
        return "/".join(parts if "/".join(parts) in modules else parts[:-1])

    graph = {name: {module(parts) for parts in imported(path)} & modules.keys() for name, path in modules.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(modules)  # which raises on a circle
