"""The copy of a region's shares on which an epoch works, and its way back into the holdings."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from fairmesh_protocol.arrays import Ints
from fairmesh_protocol.limits import SERVICE_ROW_SHARES
from fairmesh_protocol.service.cut import Cut
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.rows import Key
from fairmesh_protocol.shares import Shares


class WorkingCopy:
    """A member that leaves a row stays in the copy. It gives nothing, and what it has is lost."""

    def __init__(self, holdings: Holdings, cut: Cut) -> None:
        self._holdings, self._cut, self.bounds = holdings, cut, cut.bounds
        self.dropped: set[tuple[Key, str]] = set()  # Rows, with members that have since left them.
        held = {row.key: holdings.stakes[row.key].held for row in cut.bounds}
        self._written = _by_slot(held.values())
        self.claimed = _by_slot([holdings.claims.get(key, units) for key, units in held.items()])
        # Those who leave later are still in the copy, and must not count twice.
        self._freed = {key: holdings.freed[key] for key in held if key in holdings.freed}
        self.renew()

    def renew(self) -> Shares:
        """For the cut as it is now laid out."""
        self.shares = Shares(self._cut.for_escrow, SERVICE_ROW_SHARES)
        self.shares.held = self._written.copy()
        return self.shares

    def take_freed(self, in_doubt: Sequence[bool]) -> None:
        """Our first member of each row gets what our leavers held, which takes no recount."""
        holdings, firsts = self._holdings, self.shares.block.resources.own_by_row.starts
        for place, row in enumerate(self.bounds if self._freed else ()):
            units = min(self._freed.get(row.key, 0), holdings.freed.get(row.key, 0))
            if units and not in_doubt[place]:
                holdings.freed[row.key] -= units
                self.shares.held[firsts[place]] += units
                self.claimed[firsts[place]] += units
        self.write_back()

    def bar(self, peers: Mapping[Key, Collection[int]]) -> None:
        """Give these nothing of those rows."""
        parts = self.shares.block.resources.parts
        places = zip(parts.row_of.tolist(), parts.homes.items.tolist(), strict=True)
        barred = [home in peers.get(self.bounds[row].key, ()) for row, home in places]
        self.shares.barred = np.flatnonzero(barred)

    def write_back(self) -> set[str]:
        """Returns the agents that now hold less of some row."""
        held, lowered = self.shares.held, set()
        for slot, key, agent in self._named(np.flatnonzero(held != self._written)):
            if (key, agent) not in self.dropped:
                self._holdings.set_held(key, agent, int(held[slot]))
                if held[slot] < self._written[slot]:
                    lowered.add(agent)
        self._written = held.copy()
        return lowered

    def needs(self, agents: Collection[str]) -> dict[str, dict[Key, int]]:
        """What each of these needs of each row, for its proposal."""
        needs: dict[str, dict[Key, int]] = defaultdict(dict)
        for slot, key, agent in self._slots_of(agents):
            needs[agent][key] = int(self.shares.needed[slot])
        return needs

    def keep_what_is_in_use(self, published: Mapping[str, float], outdated: set[str]) -> None:
        """Just before giving. A patch may have made the values in force use more than they need."""
        holdings, shares = self._holdings, self.shares
        leavers = {agent for _, agent in self.dropped}
        for slot, key, agent in self._slots_of(outdated | leavers | holdings.stuck):
            if agent in holdings.stuck or (key, agent) in self.dropped:
                shares.in_use[slot] = shares.held[slot]
            else:
                shares.in_use[slot] = holdings.units_used(key, agent, published[agent])

    def _slots_of(self, agents: Collection[str]) -> Iterator[tuple[int, Key, str]]:
        if agents:
            chosen = np.array([agent in agents for agent in self._cut.agents], np.bool_)
            yield from self._named(np.flatnonzero(chosen[self.shares.block.users]))

    def _named(self, slots: Ints) -> Iterator[tuple[int, Key, str]]:
        block = self.shares.block
        rows, places = block.resources.own_rows[slots].tolist(), block.users[slots].tolist()
        for slot, row, place in zip(slots.tolist(), rows, places, strict=True):
            yield slot, self.bounds[row].key, self._cut.agents[place]


def _by_slot(stakes: Collection[Mapping[str, int]]) -> Ints:
    return np.array([units for stake in stakes for units in stake.values()], np.int64)
