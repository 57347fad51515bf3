"""What the server needs of a service or a serving device."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from fairmesh.problem.instance import Instance
from fairmesh.serving.changes import Accepted, Changes


@dataclass(frozen=True, eq=False)
class View:
    """The values of one instant, with the revision that they fit."""

    revision: int
    x: Mapping[str, float | None]
    omega: float | None
    upper_bound: float | None
    max_load: float
    lost: Mapping[str, str]  # With the reason.
    result: Callable[[], str]  # As JSON.
    instance: Callable[[], Instance | None]  # None for a device with no party to serve.
    shared: Container[tuple[str, str]] = ()  # The rows that have agents on other devices too.


class Source(Protocol):
    """The server calls these on other threads than the agents'. Only the last three may block."""

    title: str

    @property
    def accepted(self) -> int:
        """The latest revision."""

    def has_agent(self, name: str) -> bool: ...

    def document(self) -> tuple[int, Callable[[], dict[str, Any]]]:
        """A revision, and how to make its instance file."""

    def watch(self, watcher: Callable[[Changes], None]) -> None: ...

    def apply(self, patch: object, expected: Container[int] | None) -> Accepted: ...

    def view(self) -> View: ...
