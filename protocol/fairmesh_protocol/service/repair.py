"""How an algorithm serves: it repairs its answer near a change, while all else stands still."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from random import Random

import numpy as np

from fairmesh_protocol.arrays import Floats, Ints, Mask
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Algorithm, Program
from fairmesh_protocol.service.rows import Key, Row


@dataclass(frozen=True)
class Scope:
    """A region as its algorithm sees it. The arrays have an entry for each of our agents."""

    block: Block
    keys: list[Key]  # Of its resources, and then its parties.
    agents: list[str]
    hops: Ints  # How much further the change reaches from this agent.
    awake: Mask  # Whether all of the agent's rows are here. The others are sleepers, at the rim.
    proposals: Floats  # The last ones.
    room: Mapping[Key, float]  # The fraction of each resource that those who play hold.
    cold: bool

    def name_of(self, agent: int) -> str:
        assert self.block.names is not None
        return self.block.names.agents[agent]


@dataclass(frozen=True)
class Repair:
    values: Floats  # What each agent proposes. For a sleeper, that is its last proposal.
    restless: Sequence[str] = ()  # Sleepers that should be woken.
    worn: bool = False  # Whether the region should play again, and cold.


class Repairer:
    """One for each block. This one runs the algorithm afresh, and keeps nothing."""

    plans_with_room = False  # If so, the agents of lost peers are left out of its rows.

    def __init__(self, algorithm: Algorithm, reach: int | None = None) -> None:
        self.algorithm = algorithm
        self.reach = reach  # The hops around a changed row that an epoch covers. None means all.
        self.solves = 0  # How many agents have had to solve an LP, over all epochs.
        self.duals: dict[Key, float | None] = {}  # Changes to them that have yet to be reported.

    def cost(self, row: Row) -> int:
        """The hops that a change loses in passing through the row."""
        return 1

    def growth(self, growths: int) -> int:
        """How many hops to wake around a restless sleeper, when a region grows for that time."""
        return 1 << growths >> 1

    def round_count(self, cold: bool) -> int:
        return self.algorithm.round_count

    def repair(self, scope: Scope) -> Program[Repair]:
        proposal = yield from self.algorithm.propose(scope.block)
        return Repair(np.where(scope.awake, proposal.values, scope.proposals))

    def take_duals(self) -> dict[Key, float | None]:
        duals, self.duals = self.duals, {}
        return duals

    def forget(self, agents: Collection[str], keys: Collection[Key]) -> None:
        """These have left the block."""

    def forget_all(self) -> None:
        pass

    def scramble(self, random: Random) -> None:
        """A fault: all that it has kept turns to noise."""
