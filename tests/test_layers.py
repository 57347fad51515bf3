"""What each entry point loads when it starts. `make lint` holds the layers themselves."""

import subprocess
import sys

import pytest

from fairmesh import generate

WEB = {"fairmesh.web", "hypercorn", "prometheus_client", "starlette"}


@pytest.mark.parametrize(
    ("module", "forbidden"),
    [
        (
            "fairmesh_runtime.processes.spawner",
            {"scipy", "networkx", "click", "rich", "highspy", *WEB},
        ),
        ("fairmesh.cli", {"numpy", "trio", "rich", *WEB}),
        ("fairmesh.cli.device_console", {"scipy", "pyroute2", *WEB}),
        ("fairmesh.serving.service", {"pyroute2", *WEB}),
    ],
)
def test_entry_point_loads_only_what_it_needs(module, forbidden):
    program = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert module in loaded
    assert not forbidden & set(loaded)


@pytest.mark.parametrize("command", ["run", "solve"])
def test_run_with_its_optimum_loads_no_slow_library(command, tmp_path):
    generate.sensors(500).save(path := tmp_path / "sensors.json")
    words = [sys.executable, "-X", "importtime", "-m", "fairmesh", command, path, "--rounds", "20"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    loaded = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "highspy" in loaded and "of which ω is" in done.stdout
    assert not loaded & {"scipy", "networkx", "cryptography", "matplotlib", "jinja2", "sqlite3"}
