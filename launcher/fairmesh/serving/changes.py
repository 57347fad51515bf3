"""What a service or a serving device tells whoever watches it. Each piece costs its own size."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from fairmesh.errors import InputError, Outdated
from fairmesh.serving.document import Row


class Accepted(NamedTuple):
    revision: int
    warnings: list[str]


class Edit(NamedTuple):
    """A row before and after a patch. None stands for no row."""

    section: str
    name: str
    before: Row | None
    after: Row | None


@dataclass(frozen=True)
class Status:
    revision: int  # The values fit it.
    settled: bool
    messages: int  # Since the start.
    lost_agents: int
    stuck_agents: int
    trouble: str | None = None  # Why it cannot act on patches, as a sentence.

    @property
    def degraded(self) -> bool:
        return bool(self.trouble or self.lost_agents or self.stuck_agents)


@dataclass(frozen=True)
class Changes:
    """Since the last of these. The first has every agent."""

    status: Status
    x: Mapping[str, float | None]  # It may repeat a value. A lost agent has None.
    left: Sequence[str]
    edits: Mapping[int, Sequence[Edit]]  # By revision.


def require_revision(latest: int, expected: Container[int] | None) -> None:
    if expected is not None and latest not in expected:
        raise Outdated(
            f"the instance is at revision {latest}. Read it again, and base the patch on that."
        )


def names_to_retire(document: object) -> list[str] | None:
    """Those of {"retire": [...]}, which is taken wherever a patch is. None for a patch."""
    if not (isinstance(document, dict) and document.keys() == {"retire"}):
        return None
    if isinstance(names := document["retire"], list) and all(isinstance(n, str) for n in names):
        return names
    raise InputError('"retire" is not a list of names. Write it as ["a", "b"].')
