"""balance in a service: awake agents share out what the sleepers around them leave.

A sleeper compares its parties' weights with its resources' prices, as an awake agent does. It is
woken once that comparison has moved from where it was when the agent fell asleep, so small changes
cannot add up unseen.
"""

import math
from collections.abc import Collection
from random import Random

import numpy as np
from msgspec.structs import replace

from fairmesh_protocol.algorithms.balance.algorithm import Balance
from fairmesh_protocol.algorithms.balance.start import WarmStart
from fairmesh_protocol.algorithms.local_matrix import LocalMatrix
from fairmesh_protocol.algorithms.shared_rows import ABSENT, SharedRows
from fairmesh_protocol.arrays import Floats, group_maxima, group_sums
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Program
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.repair import Repair, Repairer, Scope
from fairmesh_protocol.service.rows import PARTY, Key

REACH = 4
GROWTH = 2
TOLERANCE = 0.01
UNCONVERGED = 0.03
ROOM_MIN = 1e-12
SLIVER = 0.02
IDLE = 1e-3


class BalanceRepairer(Repairer):
    algorithm: Balance

    def __init__(self, algorithm: Balance, holdings: Holdings) -> None:
        super().__init__(
            algorithm, None if algorithm.gap else REACH
        )  # A gap is a claim about the whole.
        self._holdings = holdings
        self._levels: dict[Key, tuple[float, float]] = {}  # To resume from, and as agents saw it.
        self._slept_at: dict[str, float] = {}  # Each agent's gradient when it was last awake.

    def growth(self, growths: int) -> int:
        return GROWTH << growths >> 1

    def round_count(self, cold: bool) -> int:
        return 1 + (self.algorithm if cold else self.algorithm.warm).round_count

    def repair(self, scope: Scope) -> Program[Repair]:
        block, count = scope.block, len(scope.block.resources.ids)
        room = yield from _room(block, scope.proposals * ~scope.awake)
        uses = block.resources
        shrunk = replace(uses, coefficients=uses.coefficients / room[uses.members.row_of])
        matrix = LocalMatrix(replace(block, resources=shrunk), block.serving & scope.awake)
        matrix.hold_still(~scope.awake, scope.proposals)
        before = np.array([self._levels.get(key, (ABSENT, -ABSENT)) for key in scope.keys])
        before = before.reshape(-1, 2)
        warm_start = WarmStart(scope.proposals, before[:count, 0])
        algorithm = self.algorithm if scope.cold else self.algorithm.warm
        proposal = yield from algorithm.resume(matrix, warm_start)
        values = np.where(scope.awake, proposal.values, scope.proposals)
        assert proposal.duals is not None
        logs = np.append(proposal.duals.prices - np.log(room), proposal.duals.weights)
        self.duals.update(zip(scope.keys, logs.tolist(), strict=True))
        if warm_start.levels is None or (net := warm_start.net_levels) is None:
            return Repair(values)
        # What awake agents would pay for a sliver says nothing of what the sleepers would.
        net[:count] = np.where(room < SLIVER, np.maximum(net, before[:, 1])[:count], net[:count])
        resumed = np.append(warm_start.levels, net[count:])
        self._levels.update(zip(scope.keys, zip(resumed.tolist(), net.tolist())))  # noqa: B905
        gradients = group_maxima(block.servers, net[count + block.parties.own_rows], len(values))
        gradients -= np.maximum(group_maxima(block.users, net[uses.own_rows], len(values)), -ABSENT)
        moving = np.flatnonzero(scope.awake & block.serving)
        names = [scope.agents[v] for v in moving.tolist()]
        self._slept_at.update(zip(names, gradients[moving].tolist(), strict=True))
        sleepers = np.flatnonzero(~scope.awake).tolist()
        restless = [scope.agents[v] for v in sleepers if self._is_restless(scope.agents[v])]
        pull = np.where(values > IDLE * block.safe_values, abs(gradients), gradients)[moving]
        return Repair(values, restless, not scope.cold and bool((pull > UNCONVERGED).any()))

    def forget(self, agents: Collection[str], keys: Collection[Key]) -> None:
        for agent in agents:
            self._slept_at.pop(agent, None)
        for key in keys:
            self._levels.pop(key, None)

    def forget_all(self) -> None:
        self._levels, self._slept_at = {}, {}

    def scramble(self, random: Random) -> None:
        self._levels = {key: (random.uniform(-9, 9), random.uniform(-9, 9)) for key in self._levels}

    def _is_restless(self, agent: str) -> bool:
        holdings = self._holdings
        if agent not in self._slept_at or agent in holdings.stopped:
            return False
        gain = cost = -math.inf
        for key in holdings.columns[agent].keys() & self._levels.keys():
            if holdings.rows[key].scale and key[0] == PARTY:
                gain = max(gain, self._levels[key][1])
            elif holdings.rows[key].scale:
                cost = max(cost, self._levels[key][1])
        gradient, before = gain - cost, self._slept_at[agent]
        active = holdings.values[agent] > IDLE * holdings.even_value(agent)
        return gradient > max(before, 0) + TOLERANCE or (
            active and gradient < min(before, 0) - TOLERANCE
        )


def _room(block: Block, sleepers: Floats) -> Program[Floats]:
    """One round, which gives the part of each resource that the sleepers leave."""
    uses, rows = block.resources, SharedRows(block)
    terms = uses.coefficients[uses.own_slots] * sleepers[block.users]
    lines = group_sums(uses.own_rows, terms, len(rows.sizes))[np.newaxis]
    yield from rows.pool(lines, 1)
    room: Floats = (1 - lines[0, : len(uses.ids)]).clip(ROOM_MIN)
    return room
