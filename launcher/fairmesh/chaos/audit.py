"""Checking every load of a real service, from the values that its callback is given."""

from collections import defaultdict
from collections.abc import Collection

from fairmesh.chaos.meter import Row, unit_loads
from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError, quote
from fairmesh.problem.instance import Instance


class Audit:
    """A patch takes a moment to apply. So an agent counts with its least coefficient, over the
    revisions that it is in from the last that was known to be in force to the last that was sent.
    """

    def __init__(self, instance: Instance) -> None:
        self.limits: dict[str, float] = {}
        self.values_checked = 0
        self._rates = [unit_loads(instance)]  # By revision.
        self._in_force: dict[str, int] = {}  # By agent.

    def send(self, number: int, instance: Instance) -> None:
        """It replaces any of this number and later, which the service died without reading."""
        self._rates[number:] = [unit_loads(instance)]

    def give(self, agent: str, value: float) -> None:
        self.limits[agent] = value
        self.values_checked += 1
        self._require_feasible()

    def note_in_force(self, revision: int, lost: Collection[str]) -> None:
        earlier = {agent for rates in self._rates[:revision] for agent in rates}
        later = {agent for rates in self._rates[revision:] for agent in rates}
        for agent in filter(self.limits.get, sorted(earlier - later)):
            raise RunError(f"agent {quote(agent)} has left, and is still let through")
        self._in_force |= dict.fromkeys(self._rates[revision].keys() - lost, revision)
        self._require_feasible()

    def _require_feasible(self) -> None:
        loads: dict[Row, float] = defaultdict(float)
        for agent in filter(self.limits.get, self.limits):
            window = [r[agent] for r in self._rates[self._in_force.get(agent, 0) :] if agent in r]
            for row in window[0] if window else ():
                loads[row] += self.limits[agent] * min(uses.get(row, 0) for uses in window)
        for (bound, name), load in loads.items():
            if load > 1 + TOLERANCE:
                raise RunError(f"the {bound} of {quote(name)} was overloaded: {load:.9g}")
