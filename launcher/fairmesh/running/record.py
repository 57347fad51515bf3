"""What happened in a run, in the runtime's terms, before it is turned into a result."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fairmesh.planning.fault_plans import Plan
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.rounds import Outcome
from fairmesh_runtime.faults.kinds import Effect
from fairmesh_runtime.processes.control import Change


@dataclass
class Record:
    algorithm: Algorithm
    blocks: Sequence[Block]  # By id.
    plan: Plan = field(default_factory=Plan)
    outcomes: dict[int, Outcome] = field(default_factory=dict)  # By block, for those that lived.
    effects: list[Effect] = field(default_factory=list)
    deaths: dict[int, str] = field(default_factory=dict)  # By block, with the cause.
    changes: list[Change] = field(default_factory=list)

    @property
    def degraded(self) -> bool:
        whole = [o for o in self.outcomes.values() if not (o.losses or o.restarted)]
        return len(whole) < len(self.blocks)
