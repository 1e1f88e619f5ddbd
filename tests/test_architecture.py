"""Imports follow the flow of data; see docs/architecture.md."""

import ast
from graphlib import TopologicalSorter

import gpuamea
from tests.support import ROOT

BASE = {"errors", "arrays", "limits", "options", "trees", "philox", "quadrature"}
WAIST = {"dissipation", "system", "relaxation"}
MAY_IMPORT = {
    **dict.fromkeys(BASE | {"parallel", "leads", "analysis"}, frozenset()),
    **dict.fromkeys(WAIST | {"fock", "reference"}, WAIST),
    "fit": {"leads"},
    "models": {"leads", "fit", "system"},
    "backends": {"fock"},
    "trajectories": WAIST | {"fock", "backends", "analysis", "parallel"},
    "storage": {"leads", "fit", "models", "system", "trajectories", "parallel"},
    "studies": WAIST
    | {
        "leads",
        "fit",
        "models",
        "reference",
        "backends",
        "analysis",
        "parallel",
        "trajectories",
        "storage",
    },
    "plots": {"models", "storage", "studies"},
    "cli": {"fit", "parallel", "storage", "studies", "plots"},
    "__main__": {"cli"},
}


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


def test_imports_follow_the_arrows_and_form_no_cycle():
    graph = imports()
    for name, imported in graph.items():
        room = name.split(".")[1]
        rooms = {other.split(".")[1] for other in imported if other.startswith("gpuamea.")}
        assert rooms <= BASE | MAY_IMPORT[room] | {room}, name
        assert "gpuamea" not in imported or room == "cli", name
        assert room == "backends" or not any(
            other.startswith(("cupy", "gpuamea_kernels")) for other in imported
        ), name
    assert len(list(TopologicalSorter(graph).static_order())) > len(graph)


def test_the_public_api_loads_and_is_documented():
    manual = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for name in gpuamea.__all__:
        assert getattr(gpuamea, name).__doc__ and f"`{name}" in manual, name
