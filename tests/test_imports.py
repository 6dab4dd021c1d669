"""What the layer contracts do not see: circles inside a package, and what a command loads before it starts."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import virmalab

PACKAGE = Path(virmalab.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imported_by(path):
    """Inside functions and for type checking too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (member if member in MODULES else node.module for member in members)


def test_no_import_is_circular():
    graph = {name: set(imported_by(path)) for name, path in MODULES.items()}
    assert set(TopologicalSorter(graph).static_order()) == set(MODULES)


def test_the_help_loads_no_numerical_library():
    script = "import sys, virmalab.cli as cli; cli.build_app(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "typer" in loaded
    assert {"numpy", "pandas", "numba"}.isdisjoint(loaded)
