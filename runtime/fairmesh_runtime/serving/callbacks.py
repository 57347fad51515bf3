"""Handing values to an application's callback."""

import math
from collections.abc import Callable, Mapping

from fairmesh_protocol.algorithms.per_agent import describe_exception
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.errors import AgentError
from fairmesh_protocol.tenure import Input

OnValue = Callable[[str, float], object]


def by_name(told: Input, values: Floats | None) -> dict[str, float]:
    assert told.block.names is not None, "the launcher sends names along if there is a callback"
    agents = map(told.block.names.agents.__getitem__, told.block.agents.tolist())
    return {} if values is None else dict(zip(agents, values.tolist(), strict=True))


class Applier:
    def __init__(self, apply: OnValue) -> None:
        self._apply = apply
        self._applied: dict[int, Mapping[str, float]] = {}  # By block.

    def show(self, block: int, values: Mapping[str, float]) -> None:
        """Lower values go first, so that all are feasible after every call. Leavers get 0."""
        before = self._applied.pop(block, {})
        due = dict.fromkeys(before, 0.0) | dict(values)
        changed = (agent for agent in due if due[agent] != before.get(agent))
        for agent in sorted(changed, key=lambda agent: due[agent] > before.get(agent, -math.inf)):
            try:
                self._apply(agent, due[agent])
            except (Exception, SystemExit) as error:
                raise AgentError(
                    f'the callback of agent "{agent}" failed: {describe_exception(error)}'
                ) from error
        if values:
            self._applied[block] = values

    def keep_only(self, told: Input) -> None:
        """For a block that is down: those of its agents that have left get 0."""
        assert told.block.names is not None
        staying = set(told.block.names.agents.values())
        applied = self._applied.get(told.block.id, {})
        self.show(told.block.id, {agent: applied[agent] for agent in applied.keys() & staying})
