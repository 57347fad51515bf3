"""What a value of 1 adds to each load, while the rows change and agents are slow to follow.

A tightening takes time to apply. So in each row an agent counts with its least unit load over a
window of revisions, from the last that was claimed for it to the last that was announced.
"""

import math
from collections import defaultdict, deque
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

from fairmesh.checking.trace import Party, Resource, Rows


class Rule(Enum):
    """What bounds a value. The last two forbid any, and are named after their one agent."""

    CAPACITY = "capacity"
    LIMIT = "limit"
    IDLE = "idle"  # The agent serves only idle parties.
    LEFT = "left"  # The agent is in no row.


class Bound(NamedTuple):
    rule: Rule
    name: str


Use = tuple[str, Bound]  # An agent, and one of its bounds.


@dataclass(slots=True)
class _Span:
    unit_load: float
    until: float = math.inf  # The announcement that replaced it.


class UnitLoads:
    """The rows of a service, or of one device. Each method returns the uses that it has changed."""

    def __init__(self) -> None:
        self.resources: dict[str, Resource] = {}
        self.parties: dict[str, Party] = {}
        self._rows: dict[str, set[Bound]] = {}  # By agent, with parties that have no limit too.
        self._wanted: dict[str, set[str]] = defaultdict(set)  # Its parties that have a demand.
        self._served: dict[str, set[str]] = defaultdict(set)  # All of its parties.
        # By agent. The unit loads in a window ascend, so the first is the least.
        self._windows: dict[str, dict[Bound, deque[_Span]]] = {}
        self._leavers: dict[Bound, dict[str, float]] = defaultdict(dict)  # With coefficients.
        self._announced = self._claimed = 0  # These count announcements, as revisions may restart.
        self._revisions: deque[tuple[int, int]] = deque()  # Unclaimed, with their announcements.
        self._replaced: deque[tuple[int, Use]] = deque()
        self._excused: dict[str, set[Bound]] = defaultdict(set)  # Left out of a claim.

    def knows(self, agent: str) -> bool:
        return agent in self._windows

    def bounds_of(self, agent: str) -> Collection[Bound]:
        return self._windows.get(agent, {}).keys()

    def of(self, agent: str, bound: Bound) -> float:
        window = self._windows[agent].get(bound)
        return window[0].unit_load if window else 0.0

    def announce(self, event: Rows, values: Mapping[str, float]) -> Iterator[Use]:
        self._announced += 1
        while self._revisions and self._revisions[-1][0] >= event.revision:
            self._revisions.pop()
        self._revisions.append((event.revision, self._announced))
        changes: dict[str, dict[Bound, float]] = defaultdict(dict)
        coefficients: dict[str, dict[Bound, float]] = defaultdict(dict)  # As they were.
        sizes: dict[Bound, float] = {}
        for bound, old, new in self._replace_rows(event):
            for agent, coefficient in _members(old):
                self._rows[agent].remove(bound)
                changes[agent][bound], coefficients[agent][bound] = 0.0, coefficient
            for agent, coefficient in _members(new):
                self._rows.setdefault(agent, set()).add(bound)
                changes[agent][bound] = _unit_load(coefficient, _size(new))
            if new:
                sizes[bound] = _size(new)
        for agent, unit_loads in changes.items():
            if self._rows[agent]:
                yield from self._note_member(agent, unit_loads, values.get(agent, 0))
            else:
                yield from self._note_leaver(agent, coefficients[agent])
        for bound, size in sizes.items():
            yield from self._widen_for_leavers(bound, size, values)

    def claim(self, revision: int, excused: Collection[str]) -> Iterator[Use]:
        while self._revisions and self._revisions[0][0] <= revision:
            self._claimed = self._revisions.popleft()[1]
        while self._replaced and self._replaced[0][0] <= self._claimed:
            agent, bound = self._replaced.popleft()[1]
            self._excused[agent].add(bound)
        for agent in [agent for agent in self._excused if agent not in excused]:
            for bound in self._excused.pop(agent) & self._windows[agent].keys():
                window = self._windows[agent][bound]
                while window[0].until <= self._claimed:
                    window.popleft()
                if len(window) == 1 and not window[0].unit_load:
                    del self._windows[agent][bound]
                yield agent, bound

    def _replace_rows(
        self, event: Rows
    ) -> Iterator[tuple[Bound, Resource | Party | None, Resource | Party | None]]:
        for name, resource in event.resources.items():
            yield Bound(Rule.CAPACITY, name), self.resources.pop(name, None), resource
            if resource:
                self.resources[name] = resource
        for name, party in event.parties.items():
            yield Bound(Rule.LIMIT, name), (old := self.parties.pop(name, None)), party
            for agent, _ in _members(old):
                self._served[agent].remove(name)
                self._wanted[agent].discard(name)
            if party:
                self.parties[name] = party
                for agent, _ in _members(party):
                    self._served[agent].add(name)
                    if party.demand:
                        self._wanted[agent].add(name)

    def _note_member(self, agent: str, changes: dict[Bound, float], value: float) -> Iterator[Use]:
        idle = self._served[agent] and not self._wanted[agent]
        changes[Bound(Rule.IDLE, agent)] = math.inf if idle else 0.0
        windows, left = self._windows.get(agent), Bound(Rule.LEFT, agent)
        if windows is None or (self.of(agent, left) and not value):  # It has no past to follow.
            self._windows[agent] = {b: deque([_Span(load)]) for b, load in changes.items() if load}
            return
        if left in windows and windows[left][-1].unit_load:  # It is back, and maybe in other rows.
            changes = dict.fromkeys(windows, 0.0) | changes
        yield from self._extend(agent, changes)

    def _note_leaver(self, agent: str, coefficients: Mapping[Bound, float]) -> Iterator[Use]:
        """It stays in its last rows as it counts now, since it may be using them."""
        for bound, coefficient in coefficients.items():
            self._leavers[bound][agent] = coefficient
        present = {bound: self.of(agent, bound) for bound in self._windows[agent]}
        yield from self._extend(agent, present | {Bound(Rule.LEFT, agent): math.inf})

    def _widen_for_leavers(
        self, bound: Bound, size: float, values: Mapping[str, float]
    ) -> Iterator[Use]:
        """A leaver is told of no cut, but a row that grows has more room for what it still uses."""
        for agent, coefficient in list(self._leavers.get(bound, {}).items()):
            if self._rows[agent] or not values.get(agent):
                del self._leavers[bound][agent]
            elif (unit_load := _unit_load(coefficient, size)) < self.of(agent, bound):
                yield from self._extend(agent, {bound: unit_load})

    def _extend(self, agent: str, changes: Mapping[Bound, float]) -> Iterator[Use]:
        windows = self._windows[agent]
        for bound, unit_load in changes.items():
            if unit_load == (windows[bound][-1].unit_load if bound in windows else 0):
                continue
            window = windows.setdefault(bound, deque([_Span(0.0)]))
            window[-1].until = self._announced
            while window and window[-1].unit_load >= unit_load:
                window.pop()
            window.append(_Span(unit_load))
            self._replaced.append((self._announced, (agent, bound)))
            yield agent, bound


def _members(row: Resource | Party | None) -> Iterator[tuple[str, float]]:
    return (pair for pair in (row.agents.items() if row else ()) if pair[1])


def _size(row: Resource | Party | None) -> float:
    if isinstance(row, Resource):
        return row.capacity
    return math.inf if row is None or row.limit is None else row.limit


def _unit_load(coefficient: float, size: float) -> float:
    return coefficient / size if size else math.inf
