"""Finding a user's algorithm by its name, in the launcher and again in each worker."""

import ast
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from msgspec import Struct

from fairmesh_protocol.agent import Agent
from fairmesh_protocol.algorithms.per_agent import PerAgent

# Importing these starts nothing that a fork would lose, so all workers can share one copy.
SHARED_LIBRARIES = ("highspy", "networkx", "numpy", "scipy")


def read_source(reference: str) -> bytes | None:
    """The code of a `file.py:name`. It travels with the algorithm, so hosts need no copy."""
    origin = reference.rpartition(":")[0]
    return Path(origin).read_bytes() if origin.endswith(".py") else None


def load_function(reference: str, search_path: list[str], source: bytes | None) -> Any:
    """What `module:name` or `file.py:name` refers to. This runs the user's code."""
    origin, _, name = reference.rpartition(":")
    sys.path += [folder for folder in search_path if folder not in sys.path]
    return getattr(import_module(origin) if source is None else _run(Path(origin), source), name)


def _run(path: Path, source: bytes) -> object:
    spec = spec_from_file_location(f"_fairmesh_algorithm_{path.stem}", path)
    assert spec is not None
    module = sys.modules[spec.name] = module_from_spec(spec)
    exec(compile(source, path, "exec"), module.__dict__)
    return module


def with_rounds(function: Callable[..., Any], rounds: int) -> Callable[[Agent], Any]:
    takes_rounds = "rounds" in inspect.signature(function).parameters
    return partial(function, rounds=rounds) if takes_rounds else function


class Function(Struct, frozen=True, dict=True):
    """A user's function, as another process can find it."""

    reference: str
    search_path: list[str]
    source: bytes | None

    @cached_property
    def function(self) -> Any:
        return load_function(self.reference, self.search_path, self.source)


class Imported(PerAgent, frozen=True, dict=True):
    code: Function

    @property
    def label(self) -> str:
        return self.code.reference

    @cached_property
    def function(self) -> Callable[[Agent], Any]:
        return with_rounds(self.code.function, self.rounds)

    def preload(self) -> None:
        """Its libraries, but not its code: a fork would lose its threads and copy its seeds."""
        for name in _imports(self.code.source or b""):
            if name.partition(".")[0] in SHARED_LIBRARIES:
                with suppress(Exception):  # It may name a function, or fail again in the worker.
                    import_module(name)

    def load(self) -> None:
        with suppress(Exception, SystemExit):  # The first turn meets it again, and can report it.
            _ = self.function


def _imports(source: bytes) -> Iterator[str]:
    """The dotted names that the code imports at its top level."""
    with suppress(SyntaxError):  # This host's Python may be older than the launcher's.
        for node in ast.parse(source).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                package = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (package + alias.name for alias in node.names)
