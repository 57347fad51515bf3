"""Checking every load of a service, whenever a block's values change."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping

from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError, quote
from fairmesh.problem.instance import Instance

Row = tuple[str, str]  # What bounds it, such as "capacity" or "limit", and its name.
Uses = dict[str, dict[Row, float]]  # By agent.


class LoadMeter:
    """The load of every resource and limit, by the revision that each block has acted on.

    It reads the user's rows, and not what the agents were told of them. An agent that is down goes
    on using its last value, until a patch takes it out of the row. To stop it is not enough.
    """

    def __init__(self) -> None:
        self.readings = 0
        self._rates: dict[int, Uses] = {}  # For a value of 1, by revision.
        self._values: dict[int, tuple[int, dict[str, float]]] = {}  # By block, with a revision.

    def add_revision(self, number: int, instance: Instance) -> None:
        self._rates[number] = unit_loads(instance)

    def read(
        self, block: int, revision: int, changes: Mapping[str, float], up: Collection[int]
    ) -> None:
        """A block that is not among those that are `up` has yet to publish since its start."""
        self.readings += 1
        before = self._values[block][1] if block in up else {}
        self._values[block] = revision, {**before, **changes}
        for (bound, name), load in self._loads({block, *up}).items():
            if load > 1 + TOLERANCE:
                raise RunError(f"the {bound} of {quote(name)} was overloaded: {load:.9g}")

    def _loads(self, up: Collection[int]) -> dict[Row, float]:
        loads: dict[Row, float] = defaultdict(float)
        for block, (revision, values) in self._values.items():
            missed = () if block in up else range(revision + 1, max(self._rates) + 1)
            for agent, value in values.items():
                gone = {("absence", agent): math.inf}
                for row, rate in self._rates[revision].get(agent, gone).items() if value else ():
                    if all(row in self._rates[number].get(agent, ()) for number in missed):
                        loads[row] += rate * value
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
