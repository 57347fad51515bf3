"""balance in a service: awake agents share out what the sleepers around them leave.

A sleeper compares its parties' weights with its resources' prices, as an awake agent does. It is
woken once that comparison has moved from where it was when the agent fell asleep, so small changes
cannot add up unseen.
"""

import math
from collections import Counter
from collections.abc import Collection
from random import Random

import numpy as np
from msgspec.structs import replace

from fairmesh_protocol.algorithms.balance.algorithm import Balance
from fairmesh_protocol.algorithms.balance.start import WarmStart
from fairmesh_protocol.algorithms.local_matrix import LocalMatrix
from fairmesh_protocol.algorithms.shared_rows import ABSENT, SharedRows
from fairmesh_protocol.arrays import Floats, Ints, Mask, group_maxima, group_sums
from fairmesh_protocol.block import Block
from fairmesh_protocol.program import Program
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.repair import Repair, Repairer, Scope
from fairmesh_protocol.service.rows import PARTY, Key, Row

REACH = 9  # On a torus, about two changes in three then need no second epoch.
GROWTH, GROWTH_FACTOR = 2, 1.5  # The hops woken around a restless sleeper, at first and later.
# How far a gradient may move, as a part of a benefit. Fewer rounds leave more noise in it.
COLD_TOLERANCE, WARM_TOLERANCE = 0.01, 0.015
WARM_EPOCHS_MAX = 8  # In a row. Each lets routes drift a little, which no gradient shows.
SLACK = 0.01  # A resource with this much to spare has no price.
IDLE = 1e-3  # Of an even share. An agent with less has nothing to give up.
ROOM_MIN = 1e-12
HELD_MIN = 1e-3  # Survivors that hold less plan with this much, and the escrow limits them.


class BalanceRepairer(Repairer):
    algorithm: Balance
    plans_with_room = True

    def __init__(self, algorithm: Balance, holdings: Holdings) -> None:
        super().__init__(algorithm, None if algorithm.gap else REACH)  # A gap is about the whole.
        self._holdings = holdings
        self._levels: dict[Key, tuple[float, float]] = {}  # To resume from, and as agents saw it.
        self._slept_at: dict[
            str, float
        ] = {}  # Each agent's gradient when it was last free to move.
        self._warm_epochs: Counter[str] = Counter()

    def cost(self, row: Row) -> int:
        """A change thins out among the members, so regions have like sizes in all networks."""
        return max((len(row.members) - 1).bit_length(), 1)

    def growth(self, growths: int) -> int:
        return round(GROWTH * GROWTH_FACTOR ** (growths - 1))

    def round_count(self, cold: bool) -> int:
        return 1 + (self.algorithm if cold else self.algorithm.warm).round_count

    def repair(self, scope: Scope) -> Program[Repair]:
        block, count = scope.block, len(scope.block.resources.ids)
        stakes = np.array([scope.room[key] for key in scope.keys[:count]])
        room, rim = yield from _room(block, scope.proposals * ~scope.awake, stakes)
        uses = block.resources
        shrunk = replace(uses, coefficients=uses.coefficients / room[uses.members.row_of])
        chosen = block.serving & scope.awake
        matrix = LocalMatrix(replace(block, resources=shrunk), chosen, in_service=True)
        matrix.hold_still(~scope.awake, scope.proposals, room)
        unknown = (ABSENT, -ABSENT)
        before = np.array([self._levels.get(key, unknown) for key in scope.keys]).reshape(-1, 2)
        warm_start = WarmStart(scope.proposals, before[:count, 0])
        algorithm = self.algorithm if scope.cold else self.algorithm.warm
        proposal = yield from algorithm.resume(matrix, warm_start)
        values = np.where(scope.awake, proposal.values, scope.proposals)
        assert proposal.duals is not None
        logs = np.append(proposal.duals.prices - np.log(room), proposal.duals.weights)
        self.duals.update(zip(scope.keys, logs.tolist(), strict=True))
        if warm_start.net_levels is None:  # It had too few rounds to set any price.
            return Repair(values)
        net, kept = self._keep_levels(scope.keys, warm_start, before, room, rim)
        held = np.bincount(block.users, np.isin(uses.own_rows, kept), len(values)) > 0
        self._keep_gradients(scope, net, chosen & ~held)
        at_rim = (scope.agents[v] for v in np.flatnonzero(~scope.awake | held).tolist())
        tolerance = COLD_TOLERANCE if scope.cold else WARM_TOLERANCE
        restless = [agent for agent in at_rim if self._is_restless(agent, tolerance)]
        return Repair(values, restless, self._is_worn(scope, algorithm.resumed))

    def forget(self, agents: Collection[str], keys: Collection[Key]) -> None:
        for agent in agents:
            self._slept_at.pop(agent, None)
            self._warm_epochs.pop(agent, None)
        for key in keys:
            self._levels.pop(key, None)

    def forget_all(self) -> None:
        self._levels, self._slept_at = {}, {}

    def scramble(self, random: Random) -> None:
        self._levels = {key: (random.uniform(-9, 9), random.uniform(-9, 9)) for key in self._levels}

    def _keep_levels(
        self, keys: list[Key], ended: WarmStart, before: Floats, room: Floats, at_rim: Mask
    ) -> tuple[Floats, Ints]:
        """Returns the levels as agents see them, and the resources that kept their last ones.

        Awake agents cannot bid against sleepers, so the epoch says little of a price at the rim.
        A resource there keeps its price while it is full, and has none otherwise.
        """
        assert ended.levels is not None and ended.net_levels is not None and ended.loads is not None
        net, count = ended.net_levels, len(room)
        full = room * (1 - ended.loads) < SLACK
        kept = np.flatnonzero(at_rim & full & (before[:count, 0] < ABSENT))
        resumed = np.append(ended.levels, net[count:])
        resumed[kept], net[kept] = before[kept].T
        net[np.flatnonzero(at_rim & ~full)] = -ABSENT
        self._levels.update(
            zip(keys, zip(resumed.tolist(), net.tolist(), strict=True), strict=True)
        )
        return net, kept

    def _keep_gradients(self, scope: Scope, net: Floats, free: Mask) -> None:
        block, count = scope.block, len(scope.agents)
        gains = group_maxima(
            block.servers, net[len(block.resources.ids) + block.parties.own_rows], count
        )
        costs = group_maxima(block.users, net[block.resources.own_rows], count)
        names = [scope.agents[v] for v in np.flatnonzero(free).tolist()]
        self._slept_at.update(zip(names, (gains[free] - costs[free]).tolist(), strict=True))

    def _is_restless(self, agent: str, tolerance: float) -> bool:
        holdings = self._holdings
        if agent in holdings.stopped or agent not in holdings.columns:
            return False
        gain = cost = -math.inf
        for key in holdings.columns[agent].keys() & self._levels.keys():
            if holdings.rows[key].scale and key[0] == PARTY:
                gain = max(gain, self._levels[key][1])
            elif holdings.rows[key].scale:
                cost = max(cost, self._levels[key][1])
        gradient, before = gain - cost, self._slept_at.get(agent, 0.0)
        active = holdings.values[agent] > IDLE * holdings.even_value(agent)
        return gradient > max(before, 0) + tolerance or (
            active and gradient < min(before, 0) - tolerance
        )

    def _is_worn(self, scope: Scope, warm: bool) -> bool:
        awake = [scope.agents[v] for v in np.flatnonzero(scope.awake).tolist()]
        for agent in awake:
            self._warm_epochs[agent] = warm * (self._warm_epochs[agent] + 1)
        return any(self._warm_epochs[agent] > WARM_EPOCHS_MAX for agent in awake)


def _room(block: Block, sleepers: Floats, stakes: Floats) -> Program[tuple[Floats, Mask]]:
    """One round, which gives the room in each resource, and which of them have sleepers.

    Lost members keep what they hold, so there the room is what the others hold.
    """
    uses, rows, count = block.resources, SharedRows(block, in_service=True), len(stakes)
    terms = uses.coefficients[uses.own_slots] * sleepers[block.users]
    lines = np.array([group_sums(uses.own_rows, terms, len(rows.sizes))])
    yield from rows.pool(lines, 1)
    asleep, whole = lines[0, :count], stakes.clip(HELD_MIN)
    return (whole - asleep).clip(ROOM_MIN), whole - asleep < whole
