"""What each entry point loads when it starts. `make lint` holds the layers themselves."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("module", "forbidden"),
    [
        ("fairmesh_runtime.processes.spawner", {"scipy", "networkx", "click", "rich", "highspy"}),
        ("fairmesh.cli", {"numpy", "trio", "rich"}),
    ],
)
def test_entry_point_loads_only_what_it_needs(module, forbidden):
    program = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert module in loaded
    assert not forbidden & set(loaded)
