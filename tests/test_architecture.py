"""Imports follow the flow of data; see docs/architecture.md."""

import ast
import re
from graphlib import TopologicalSorter

import gpuamea
from tests.support import ROOT


def imports():
    """For each module of the package, the modules that it imports anywhere."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in (ROOT / "gpuamea").rglob("*.py")
    }
    found = {name: set() for name in files if name != "gpuamea.__init__"}
    for name in found:
        for node in ast.walk(ast.parse(files[name].read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                inner = {f"{node.module}.{alias.name}" for alias in node.names} & set(files)
                found[name] |= inner or {node.module}
            elif isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
    return found


def test_imports_form_no_cycle():
    graph = imports()
    for name, imported in graph.items():
        assert "backends" in name or not any(
            other.startswith(("cupy", "gpuamea_kernels")) for other in imported
        ), name
    assert len(list(TopologicalSorter(graph).static_order())) > len(graph)


def test_the_public_api_loads_and_is_documented():
    manual = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name in gpuamea.__all__:
        assert getattr(gpuamea, name).__doc__ and f"`{name}" in manual, name


def test_nothing_asks_which_model_it_has():
    for path in (ROOT / "gpuamea").rglob("*.py"):
        asked = re.search(r"isinstance\([^)]*\b(Anderson|Irlm|Impurity)\b", path.read_text("utf-8"))
        assert not asked, path
