"""Checking every load of a simulated service, whenever a block publishes its values."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError
from fairmesh.running.supervisor import Assignments
from fairmesh_protocol.holdings import LocalInput
from fairmesh_runtime.agent.loop import State

Slot = tuple[int, int, int]  # Resource, agent, and the revision in which it joined.


@dataclass
class LoadMeter:
    """The load of every resource, by the coefficients that each agent has been given.

    An agent that is down goes on using its last value, until a patch takes it out.
    """

    assignments: Assignments
    uses: dict[int, dict[Slot, float]] = field(default_factory=dict)  # By block.
    readings: int = 0

    def read(self, local: LocalInput, state: State, up: Callable[[int], bool]) -> None:
        self.uses[state.block] = {}
        if state.values is not None:
            rows = local.block.resources
            used = rows.coefficients[rows.own_slots] * state.values[local.block.users]
            self.uses[state.block] = dict(zip(_slots(local), used.tolist(), strict=True))
        self.readings += 1
        loads: dict[int, float] = defaultdict(float)
        for block, uses in self.uses.items():
            current = self.assignments.inputs.get(block)
            counted = uses if up(block) else uses.keys() & (_slots(current) if current else ())
            for slot in counted:
                loads[slot[0]] += uses[slot]
        if (highest := max(loads.values(), default=0)) > 1 + TOLERANCE:
            raise RunError(f"a resource was overloaded: {highest:.9g}")


def _slots(local: LocalInput) -> list[Slot]:
    rows = local.block.resources
    columns = (rows.ids[rows.own_rows], rows.own_agents, local.joined[rows.own_slots])
    return list(zip(*(column.tolist() for column in columns), strict=True))
