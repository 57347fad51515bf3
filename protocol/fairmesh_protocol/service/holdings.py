"""A block's rows, and what its agents hold and use. Every operation costs only what it touches.

A share is a fraction of its row, so a member that learns of a lower capacity needs no one's help
to respect it.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from msgspec import Struct

from fairmesh_protocol.limits import SERVICE_ROW_SHARES, WHOLE_ROW
from fairmesh_protocol.service.founding import claim_shares, is_new_to_all
from fairmesh_protocol.service.rows import PARTY, Key, Leaver, Row, Update

ROUNDING = 1e-11  # A value that would change by a smaller part stays as it is.


class Stake(Struct, array_like=True):
    """What a block's agents hold of one resource or limit."""

    size: int  # How many even shares the row counts as, which fixes how much a unit is.
    held: dict[str, int]
    joined: dict[str, int]  # Where it is not 0.


class Saved(Struct, frozen=True, array_like=True):
    """All that must survive a restart, or else what has changed of it."""

    stakes: dict[Key, Stake | None]
    values: dict[str, float | None]


class Revised(NamedTuple):
    """What an update has done."""

    changed: set[Key]
    regrouped: set[Key]  # The rows whose members have changed.
    dropped: set[tuple[Key, str]]  # The shares that have gone with their holders.


class Holdings:
    def __init__(self, block: int, oblivious: bool, saved: Saved | None = None) -> None:
        self.block, self.oblivious = block, oblivious
        self.rows: dict[Key, Row] = {}
        self.columns: dict[str, dict[Key, float]] = {}  # Each of our agents' coefficients.
        self.shared: dict[int, set[Key]] = {}  # By peer.
        self.stopped: set[str] = set()  # Our agents that must take 0.
        saved = saved or Saved({}, {})
        self.stakes = {key: _in_present_units(each) for key, each in saved.stakes.items() if each}
        # Of new rows: the units that our agents use, until a recount shows whether they fit.
        self.claims: dict[Key, dict[str, int]] = {}
        # By row: the units of our leavers. Our other members get them once they are out of use.
        self.freed: dict[Key, int] = {}
        self.stuck: frozenset[str] = frozenset()  # Their latest values may not be in force.
        # Those that had left each row when we gained it. We cannot tell when they have stopped.
        self._earlier_leavers: dict[Key, set[Leaver]] = {}
        self.values = {agent: value for agent, value in saved.values.items() if value is not None}
        self._first = True
        self._unpublished: set[str] = set()
        self._unsaved: tuple[set[Key], set[str]] = set(), set()

    def links(self, key: Key) -> bool:
        """Whether the row makes neighbours of its members."""
        return key[0] != PARTY or not self.oblivious

    def own_members(self, key: Key) -> list[str]:
        return _own_members(self.rows[key])

    def peers_in(self, key: Key) -> set[int]:
        return set(self.rows[key].homes) - {self.block} if self.links(key) else set()

    def update(self, update: Update) -> Revised:
        """No value rises."""
        founded = update.founded if isinstance(update.founded, bool) else set(update.founded)
        touched = set(self.values) if self._first else set()
        revised, gained, late = Revised(set(), set(), set()), [], set(update.late)
        parties = {row.name: self.rows.get((PARTY, row.name)) for row in update.rows}
        for row in update.rows:
            old, new = self.rows.get(key := row.key), row if any(row.coefficients) else None
            if old == new:
                continue
            revised.changed.add(key)
            if not (old and new) or _membership(old) != _membership(new):
                revised.regrouped.add(key)
            touched.update(self._remove(key) if old else (), self._add(new) if new else ())
            if key[0] != PARTY and key in revised.regrouped:
                if new and key not in self.stakes:
                    gained.append(new)
                if not new:
                    self._earlier_leavers.pop(key, None)
                elif new.leavers and not old:
                    self._earlier_leavers[key] = set(new.leavers)
                revised.dropped.update((key, agent) for agent in self._carry_over(key))
        for row in gained:
            even = founded if isinstance(founded, bool) else row.key in founded
            if even or (not self._first and is_new_to_all(row, parties[row.name])):
                self._found(row, even, row.key in late)
        if self._first:
            self._unsaved[0].update(self.stakes.keys() - self.rows.keys())
            self.stakes = {key: stake for key, stake in self.stakes.items() if key in self.rows}
        moved = [agent for agent in touched if self._revalue(agent, founded is True)]
        self._first = False
        # An agent that stops or starts in effect leaves or joins all of its rows.
        revised.changed.update(key for agent in moved for key in self.columns[agent])
        return revised

    def cover(self, agent: str, kept: Mapping[Key, int] = {}) -> float:
        """The most that the agent's shares allow, if it `kept` no more than so much of some rows.

        Needs are rounded down, so two units are free.
        """
        least = 0.0 if agent in self.stopped else math.inf
        for key, coefficient in self.columns[agent].items():
            if stake := self.stakes.get(key):
                held = self.claims.get(key, stake.held)[agent]
                units = held and min(held, kept.get(key, held)) + 2
                least = min(least, units / WHOLE_ROW * self.rows[key].scale / coefficient)
        return least

    def has_unknown_use(self, row: Row) -> bool:
        """Whether more of it may be in use than its blocks hold, once our values are published.

        A leaver's block answers for it, if that block is still in the row.
        """
        if self.stuck and not self.stuck.isdisjoint(_own_members(row)):
            return True
        earlier = self._earlier_leavers.get(row.key, ())
        for agent, home in row.leavers:
            if home not in row.homes:
                return True
            if home == self.block and (agent in self.stuck or (agent, home) in earlier):
                return True
        return False

    def units_used(self, key: Key, agent: str, value: float) -> int:
        """What that value takes of the row, up to all of it."""
        row, use = self.rows[key], value * self.columns[agent][key]
        return WHOLE_ROW if use > row.scale else math.ceil(use and use / row.scale * WHOLE_ROW)

    def fit(self, agents: Iterable[str]) -> None:
        """Lower their values to what their shares cover."""
        for agent in agents:
            value, most = self.values.get(agent, 0.0), self.cover(agent)
            self.set_value(agent, value if value <= most * (1 + ROUNDING) else most)

    def give_up_claims(self, keys: Iterable[Key]) -> set[str]:
        """Values fall to what is held. Returns the agents that had claims."""
        agents = {agent for key in keys for agent in self.claims.pop(key, ())}
        self.fit(agents)
        return agents

    def set_value(self, agent: str, value: float) -> None:
        if self.values.get(agent) != value:
            self.values[agent] = value
            self._unpublished.add(agent)
            self._unsaved[1].add(agent)

    def set_held(self, key: Key, agent: str, units: int) -> None:
        self.stakes[key].held[agent] = units
        if claimed := self.claims.get(key):
            claimed[agent] = max(claimed[agent], units)
        self._unsaved[0].add(key)

    def held_parts(self, keys: Iterable[Key]) -> dict[Key, float]:
        """The fraction of each that our agents hold."""
        stakes = {key: self.stakes[key] for key in keys if key in self.stakes}
        return {key: sum(stake.held.values()) / WHOLE_ROW for key, stake in stakes.items()}

    @property
    def has_unpublished(self) -> bool:
        return bool(self._unpublished)

    def take_unpublished(self) -> tuple[dict[str, float], list[str]]:
        """The values that have changed, and which of those agents have left."""
        agents, self._unpublished = sorted(self._unpublished), set()
        values = {agent: self.values.get(agent, 0.0) for agent in agents}
        return values, [agent for agent in agents if agent not in self.columns]

    def take_unsaved(self) -> Saved:
        (keys, agents), self._unsaved = self._unsaved, (set(), set())
        stakes = {key: self.stakes.get(key) for key in keys}
        return Saved(stakes, {agent: self.values.get(agent) for agent in agents})

    def saved(self) -> Saved:
        return Saved(dict(self.stakes), dict(self.values))

    def spread(
        self, seeds: Mapping[Key, int], cost: Callable[[Row], int], admits: Callable[[Key], bool]
    ) -> dict[Key, int]:
        """The admitted rows that a change reaches, with the hops that it has left there.

        It passes from a row through each of our members to their other rows, at the row's `cost`.
        """
        reached: dict[Key, int] = {}
        due: dict[int, set[Key]] = {}
        for key, hops in seeds.items():
            due.setdefault(hops, set()).add(key)
        passed: set[str] = set()
        while due:
            for key in due.pop(hops := max(due)):
                if key in reached or not (self.links(key) and admits(key)):
                    continue
                reached[key], left = hops, max(hops - cost(self.rows[key]), 0)
                for agent in self.own_members(key) if hops else ():
                    if agent not in passed:
                        passed.add(agent)
                        due.setdefault(left, set()).update(self.columns[agent])
        return reached

    def _add(self, row: Row) -> list[str]:
        self.rows[key := row.key], members = row, []
        for agent, coefficient in zip(row.members, row.coefficients, strict=True):
            if coefficient:
                self.columns.setdefault(agent, {})[key] = coefficient
                members.append(agent)
        for peer in self.peers_in(key):
            self.shared.setdefault(peer, set()).add(key)
        return members

    def _remove(self, key: Key) -> list[str]:
        for agent in (members := self.own_members(key)):
            del self.columns[agent][key]
        for peer in self.peers_in(key):
            self.shared[peer].remove(key)
            if not self.shared[peer]:
                del self.shared[peer]
        del self.rows[key]
        return members

    def _carry_over(self, key: Key) -> set[str]:
        """Members keep their shares, and a newcomer has none. Returns those that lost theirs."""
        old = self.stakes.pop(key, None) or Stake(SERVICE_ROW_SHARES, {}, {})
        claimed, row = self.claims.pop(key, None), self.rows.get(key)
        freed = self.freed.pop(key, 0)
        self._unsaved[0].add(key)
        if row is None:
            return set(old.held)
        members = zip(row.members, row.coefficients, row.joined, strict=True)
        joined = {agent: since for agent, ours, since in members if ours}
        staying = {v for v in old.held if joined.get(v) == old.joined.get(v, 0)}
        held = {v: old.held[v] if v in staying else 0 for v in joined}
        self.stakes[key] = Stake(old.size, held, {v: since for v, since in joined.items() if since})
        freed += sum(units for v, units in old.held.items() if v not in staying)
        if freed and staying:  # With no one staying, the others may have recounted without us.
            self.freed[key] = freed
        if claimed:
            self.claims[key] = {v: claimed[v] if v in staying else 0 for v in joined}
        return old.held.keys() - staying

    def _found(self, row: Row, even: bool, late: bool) -> None:
        stake = self.stakes[row.key]
        used = {v: self.units_used(row.key, v, self.values.get(v, 0.0)) for v in stake.held}
        stake.held, claimed = claim_shares(used, row, even)
        if claimed:
            self.claims[row.key] = claimed
            if late:  # A member may have granted its part and left, so ours would be too large.
                stake.held = dict.fromkeys(used, 0)

    def _revalue(self, agent: str, starting: bool) -> bool:
        """Lower the value to fit. Returns whether the agent has just stopped or started."""
        was_stopped, column = agent in self.stopped, self.columns.get(agent)
        self.stopped.discard(agent)
        if not column:
            self.columns.pop(agent, None)
            self.values.pop(agent, None)
            self._unpublished.add(agent)
            self._unsaved[1].add(agent)
            return False
        bounds = [self.rows[key].scale for key in column if key[0] != PARTY]
        demands = [self.rows[key].scale for key in column if key[0] == PARTY]
        if not bounds or not all(bounds) or (demands and not any(demands)):
            self.stopped.add(agent)
        if starting and agent not in self.values and agent not in self.stopped:
            self.set_value(agent, self.even_value(agent))
        self.fit([agent])
        if self._first:
            self._unpublished.add(agent)
        return was_stopped != (agent in self.stopped)

    def even_value(self, agent: str) -> float:
        uses = ((self.rows[key], use) for key, use in self.columns[agent].items())
        return min(row.scale / (use * len(row.members)) for row, use in uses if row.kind != PARTY)


def _own_members(row: Row) -> list[str]:
    return [agent for agent, ours in zip(row.members, row.coefficients, strict=True) if ours]


def _membership(row: Row) -> tuple[object, ...]:
    return row.members, row.homes, row.joined, row.leavers


def _in_present_units(stake: Stake) -> Stake:
    """Earlier releases counted a row as one even share for each member."""
    held = {agent: units * SERVICE_ROW_SHARES // stake.size for agent, units in stake.held.items()}
    return Stake(SERVICE_ROW_SHARES, held, stake.joined)
