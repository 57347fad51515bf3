"""What a block of a service publishes: the changes since it last did."""

from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from fairmesh_protocol.service.rows import Key

LINK_DOWN = -1


class Effort(NamedTuple):
    """What a block has spent since it last started."""

    rounds: int = 0
    messages: int = 0
    bytes: int = 0
    solves: int = 0

    def plus(self, other: "Effort", times: int = 1) -> "Effort":
        return Effort(*(ours + times * theirs for ours, theirs in zip(self, other, strict=True)))


class Report(Struct, frozen=True):
    block: int
    revision: int = 0  # Of the latest update. The values fit it.
    updates: int = 0  # How many it has had.
    busy: bool = True  # Whether any of its regions is awake.
    # By peer: the number of the last epoch that they finished, or LINK_DOWN. All is quiet once no
    # block is busy and both ends of each link state the same.
    epochs: dict[int, int] = {}
    values: dict[str, float] = {}  # Those that have changed. An agent that has left has 0.
    left: list[str] = []
    duals: dict[Key, float | None] = {}  # Those that have changed.
    held: dict[Key, float] = {}  # Its part of each row that it shares over a link that is down.
    effort: Effort = Effort()
    crashed: bool = False  # By a fault.

    def then(self, later: "Report") -> "Report":
        """The two as one."""
        left = [agent for agent in self.left if agent not in later.values] + later.left
        values, duals = self.values | later.values, self.duals | later.duals
        return replace(later, values=values, left=left, duals=duals)
