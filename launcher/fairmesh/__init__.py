"""Share scarce resources fairly across a network, with no coordinator.

The names in `__all__` are the public API, which docs/api.md describes. All else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fairmesh import generate, importers
    from fairmesh.api import run, run_async, solve
    from fairmesh.checking.checker import Verdict, check
    from fairmesh.errors import FairmeshError, InputError, RunError
    from fairmesh.problem.instance import Instance
    from fairmesh.reporting import report
    from fairmesh.result import Result
    from fairmesh.serving.service import Service, serve
    from fairmesh_protocol.agent import Agent

__all__ = [
    "Agent",
    "FairmeshError",
    "InputError",
    "Instance",
    "Result",
    "RunError",
    "Service",
    "Verdict",
    "check",
    "generate",
    "importers",
    "report",
    "run",
    "run_async",
    "serve",
    "solve",
]

# Imported on first use, so that `fairmesh --help` does not wait for numpy.
_HOMES = {
    "Agent": "fairmesh_protocol.agent",
    "FairmeshError": "fairmesh.errors",
    "InputError": "fairmesh.errors",
    "Instance": "fairmesh.problem.instance",
    "Result": "fairmesh.result",
    "RunError": "fairmesh.errors",
    "Service": "fairmesh.serving.service",
    "Verdict": "fairmesh.checking.checker",
    "check": "fairmesh.checking.checker",
    "report": "fairmesh.reporting",
    "run": "fairmesh.api",
    "run_async": "fairmesh.api",
    "serve": "fairmesh.serving.service",
    "solve": "fairmesh.api",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'fairmesh' has no attribute {name!r}")
    try:
        module = import_module(_HOMES.get(name, f"fairmesh.{name}"))
    except Exception:
        import_module("fairmesh.errors").require_linux()  # Others lack modules that we import.
        raise
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__
