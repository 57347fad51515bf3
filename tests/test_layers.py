"""Imports run launcher → runtime → protocol, and each layer loads only what it needs."""

import ast
import subprocess
import sys

import pytest

from support.cases import ROOT

HEAVY = {"scipy", "networkx", "click", "rich"}
IMPURE = {"trio", "socket", "time", "os", "pathlib", "threading", "subprocess"}


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [("protocol", {"fairmesh", "fairmesh_runtime"} | HEAVY | IMPURE), ("runtime", {"fairmesh"})],
)
def test_imports_run_one_way(folder, forbidden):
    imported = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module)
    assert "fairmesh_protocol.errors" in imported
    assert not {name.split(".")[0] for name in imported} & forbidden


@pytest.mark.parametrize(
    ("module", "forbidden"),
    [
        ("fairmesh_runtime.processes.spawner", HEAVY | {"highspy"}),
        ("fairmesh.cli", {"numpy", "trio", "rich"}),
    ],
)
def test_entry_point_loads_only_what_it_needs(module, forbidden):
    program = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert module in loaded
    assert not forbidden & set(loaded)
