"""Checking every load of a simulated service, whenever a block publishes its values."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError, quote
from fairmesh.problem.instance import Instance
from fairmesh.serving.registry import Registry
from fairmesh_protocol.holdings import LocalInput
from fairmesh_runtime.agent.loop import State

Row = tuple[str, str]  # What bounds it, such as "capacity" or "limit", and its name.
Uses = dict[str, dict[Row, float]]  # By agent.


@dataclass
class LoadMeter:
    """The load of every resource and limit, by the revision that each agent has been given.

    It reads the user's rows, and not what the agents were told of them. An agent that is down goes
    on using its last value, until a patch takes it out of the row. To stop it is not enough.
    """

    registry: Registry
    delivered: Callable[[], int]  # The latest revision that any block may have been given.
    readings: int = 0
    _rates: dict[int, Uses] = field(default_factory=dict)  # For a value of 1, by revision.
    _uses: dict[int, tuple[int, Uses]] = field(default_factory=dict)  # By block, with a revision.
    _names: dict[int, str] = field(default_factory=dict)

    def add_revision(self, number: int, instance: Instance) -> None:
        self._rates[number] = unit_loads(instance)

    def read(self, local: LocalInput, state: State, up: Callable[[int], bool]) -> None:
        self.readings += 1
        self._names |= {v: name for name, v in self.registry.agents.by_name.items()}
        rates, uses = self._rates[local.revision], {}
        if state.values is not None:
            for v, value in zip(local.block.agents.tolist(), state.values.tolist(), strict=True):
                agent = self._names[v]
                uses[agent] = {row: rate * value for row, rate in rates[agent].items() if value}
        self._uses[state.block] = local.revision, uses
        for (bound, name), load in self._loads(up).items():
            if load > 1 + TOLERANCE:
                raise RunError(f"the {bound} of {quote(name)} was overloaded: {load:.9g}")

    def _loads(self, up: Callable[[int], bool]) -> dict[Row, float]:
        loads: dict[Row, float] = defaultdict(float)
        for block, (revision, uses) in self._uses.items():
            missed = () if up(block) else range(revision + 1, self.delivered() + 1)
            for agent, used in uses.items():
                for row, load in used.items():
                    if all(row in self._rates[number].get(agent, ()) for number in missed):
                        loads[row] += load
        return loads


def unit_loads(instance: Instance) -> Uses:
    """What a value of 1 adds to each load. It is infinite in a row that stops the agent."""
    document = instance.to_dict()
    rates: Uses = {agent: {} for agent in instance.agents}
    for section, bound in (("resources", "capacity"), ("parties", "limit")):
        for name, row in document[section].items():
            for agent, coefficient in row["agents"].items() if bound in row else ():
                rates[agent][bound, name] = coefficient / row[bound] if row[bound] else math.inf
    parties = document["parties"]
    wanted = {agent for row in parties.values() if row["demand"] for agent in row["agents"]}
    for name, row in parties.items():
        for agent in row["agents"].keys() - wanted:
            rates[agent]["demand of 0", name] = math.inf
    return rates
