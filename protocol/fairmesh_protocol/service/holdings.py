"""A block's rows, and what its agents hold and use. Every operation costs only what it touches.

A share is a fraction of its row, so a member that learns of a lower capacity needs no one's help
to respect it.
"""

import math
from collections.abc import Callable, Iterable, Mapping

from msgspec import Struct

from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.service.rows import PARTY, Key, Row, Update


class Stake(Struct, array_like=True):
    """What a block's agents hold of one resource or limit."""

    size: int  # The row's number of members, which fixes how much a unit is.
    held: dict[str, int]
    joined: dict[str, int]  # Where it is not 0.


class Saved(Struct, frozen=True, array_like=True):
    """All that must survive a restart, or else what has changed of it."""

    stakes: dict[Key, Stake | None]
    values: dict[str, float | None]


class Holdings:
    def __init__(self, block: int, oblivious: bool, saved: Saved | None = None) -> None:
        self.block, self.oblivious = block, oblivious
        self.rows: dict[Key, Row] = {}
        self.columns: dict[str, dict[Key, float]] = {}  # Each of our agents' coefficients.
        self.shared: dict[int, set[Key]] = {}  # By peer.
        self.stopped: set[str] = set()  # Our agents that must take 0.
        saved = saved or Saved({}, {})
        self.stakes = {key: stake for key, stake in saved.stakes.items() if stake}
        self.values = {agent: value for agent, value in saved.values.items() if value is not None}
        self._first = True
        self._unpublished: set[str] = set()
        self._unsaved: tuple[set[Key], set[str]] = set(), set()

    def links(self, key: Key) -> bool:
        """Whether the row makes neighbours of its members."""
        return key[0] != PARTY or not self.oblivious

    def own_members(self, key: Key) -> list[str]:
        row = self.rows[key]
        return [agent for agent, ours in zip(row.members, row.coefficients, strict=True) if ours]

    def peers_in(self, key: Key) -> set[int]:
        return set(self.rows[key].homes) - {self.block} if self.links(key) else set()

    def update(self, update: Update) -> tuple[set[Key], set[Key]]:
        """No value rises. Returns the rows that have changed, and those whose members have."""
        founded = update.founded if isinstance(update.founded, bool) else set(update.founded)
        touched = set(self.values) if self._first else set()
        changed, regrouped = set(), set()
        for row in update.rows:
            old, new = self.rows.get(key := row.key), row if any(row.coefficients) else None
            if old != new:
                changed.add(key)
                if not (old and new) or _membership(old) != _membership(new):
                    regrouped.add(key)
                touched.update(self._remove(key) if old else (), self._add(new) if new else ())
                if key[0] != PARTY:
                    self._carry_over(key, founded if isinstance(founded, bool) else key in founded)
        if self._first:
            self._unsaved[0].update(self.stakes.keys() - self.rows.keys())
            self.stakes = {key: stake for key, stake in self.stakes.items() if key in self.rows}
        moved = [agent for agent in touched if self._revalue(agent, founded is True)]
        self._first = False
        # An agent that stops or starts in effect leaves or joins all of its rows.
        changed.update(key for agent in moved for key in self.columns[agent])
        return changed, regrouped

    def cover(self, agent: str) -> float:
        """The most that the agent's shares allow. Needs are rounded down, so two units are free."""
        least = 0.0 if agent in self.stopped else math.inf
        for key, coefficient in self.columns[agent].items():
            if stake := self.stakes.get(key):
                units = (held := stake.held[agent]) and held + 2
                part = units / (stake.size * EVEN_SHARE)
                least = min(least, part * self.rows[key].scale / coefficient)
        return least

    def set_value(self, agent: str, value: float) -> None:
        if self.values.get(agent) != value:
            self.values[agent] = value
            self._unpublished.add(agent)
            self._unsaved[1].add(agent)

    def set_held(self, key: Key, agent: str, units: int) -> None:
        self.stakes[key].held[agent] = units
        self._unsaved[0].add(key)

    def held_parts(self, keys: Iterable[Key]) -> dict[Key, float]:
        """The fraction of each that our agents hold."""
        stakes = {key: self.stakes[key] for key in keys if key in self.stakes}
        return {key: sum(s.held.values()) / (s.size * EVEN_SHARE) for key, s in stakes.items()}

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

    def spread(self, seeds: Mapping[Key, int], cost: Callable[[Row], int]) -> dict[Key, int]:
        """The rows that a change reaches, with the hops that it has left there.

        It passes from a row through each of our members to their other rows, at the row's `cost`.
        """
        reached: dict[Key, int] = {}
        due: dict[int, set[Key]] = {}
        for key, hops in seeds.items():
            due.setdefault(hops, set()).add(key)
        passed: set[str] = set()
        while due:
            for key in due.pop(hops := max(due)):
                if key in reached or not self.links(key):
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

    def _carry_over(self, key: Key, founded: bool) -> None:
        """The same fractions of the row. A newcomer has nothing."""
        old, row = self.stakes.pop(key, None), self.rows.get(key)
        self._unsaved[0].add(key)
        if row is None:
            return
        stake = self.stakes[key] = Stake(len(row.members), {}, {})
        for agent, ours, joined in zip(row.members, row.coefficients, row.joined, strict=True):
            if not ours:
                continue
            if old and old.joined.get(agent, 0) == joined:
                stake.held[agent] = old.held.get(agent, 0) * stake.size // old.size
            else:
                stake.held[agent] = EVEN_SHARE * (founded and not old)
            if joined:
                stake.joined[agent] = joined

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
        self.set_value(agent, min(self.values.get(agent, 0.0), self.cover(agent)))
        if self._first:
            self._unpublished.add(agent)
        return was_stopped != (agent in self.stopped)

    def even_value(self, agent: str) -> float:
        uses = ((self.rows[key], use) for key, use in self.columns[agent].items())
        return min(row.scale / (use * len(row.members)) for row, use in uses if row.kind != PARTY)


def _membership(row: Row) -> tuple[object, ...]:
    return row.members, row.homes, row.joined, row.frozen
