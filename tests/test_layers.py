"""Imports point one way: down the table in the architecture page."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent
MODULES = {
    ".".join(path.relative_to(ROOT / "jaxal").with_suffix("").parts): path
    for path in (ROOT / "jaxal").rglob("*.py")
    if path != ROOT / "jaxal" / "__init__.py"
} | {f"problems.{path.stem}": path for path in (ROOT / "problems").glob("*.py")}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "jaxal":
            for alias in node.names:
                name = f"{node.module}.{alias.name}".removeprefix("jaxal.")
                parent = name.rpartition(".")[0]
                yield next(
                    m for m in (name, f"{name}.__init__", parent, f"{parent}.__init__") if m in MODULES
                )


def test_imports_point_down_the_documented_layers():
    text = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (`.*?) \|", text, re.MULTILINE)
    depth = {name: index for index, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    assert depth.keys() == {name.partition(".")[0] for name in MODULES}
    upwards = [
        (name, other)
        for name, path in MODULES.items()
        for other in imported(path)
        if depth[other.partition(".")[0]] < depth[name.partition(".")[0]]
    ]
    assert upwards == []


def test_no_import_goes_round_in_a_circle():
    graph = {name: set(imported(path)) for name, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == MODULES.keys()
