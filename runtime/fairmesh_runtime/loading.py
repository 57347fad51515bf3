"""Finding a user's algorithm by its name, in the launcher and again in each spawner."""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from fairmesh_protocol.agent import Agent
from fairmesh_protocol.algorithms.per_agent import PerAgent


def load_function(reference: str, search_path: list[str]) -> Any:
    """What `module:name` or `file.py:name` refers to. This runs the user's code."""
    source, _, name = reference.rpartition(":")
    sys.path += [folder for folder in search_path if folder not in sys.path]
    module = _run_file(Path(source)) if source.endswith(".py") else import_module(source)
    return getattr(module, name)


def _run_file(path: Path) -> object:
    spec = spec_from_file_location(f"_fairmesh_algorithm_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = module_from_spec(spec)
    # Not through the loader, whose cache misses an edit that is made within the same second.
    exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    return module


def with_rounds(function: Callable[..., Any], rounds: int) -> Callable[[Agent], Any]:
    takes_rounds = "rounds" in inspect.signature(function).parameters
    return partial(function, rounds=rounds) if takes_rounds else function


class Imported(PerAgent, frozen=True, dict=True):
    reference: str
    search_path: list[str]

    @property
    def label(self) -> str:
        return self.reference

    @cached_property
    def function(self) -> Callable[[Agent], Any]:
        return with_rounds(load_function(self.reference, self.search_path), self.rounds)

    def preload(self) -> None:
        with suppress(Exception):  # Each worker will meet the error again, and can report it.
            _ = self.function
