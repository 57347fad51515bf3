"""Judging a trace, event by event. It knows rows and values, and nothing of shares or epochs."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from fairmesh.checking.trace import Event, Rows, Status, Value, read_trace
from fairmesh.checking.unit_loads import Bound, Rule, UnitLoads, Use
from fairmesh.errors import InputError, errors_in, quote, quote_some
from fairmesh.files import PathLike
from fairmesh.problem.instance import Instance, rows_document
from fairmesh.result import Finding

TOLERANCE = 1e-9
# Loads are sums of integers, which do not drift however many values come and go.
UNITS = 2**80
PART_MAX = 2.0**200  # Stands for infinity.

Holder = tuple[str | None, str]  # A device, and one of its agents.


class TraceChecker:
    """An event costs in proportion to its own size, or to the rows of its agent."""

    def __init__(self, instance: Instance) -> None:
        self.values: dict[str | None, dict[str, float]] = defaultdict(dict)  # By device.
        self.rows: dict[str | None, UnitLoads] = defaultdict(UnitLoads)
        self.values_checked, self.max_load = 0, 0.0
        self.breach: str | None = None  # The first.
        self._parts: dict[Bound, dict[Holder, int]] = defaultdict(dict)
        self._loads: dict[Bound, int] = defaultdict(int)
        self._open_leavers: dict[str | None, set[str]] = defaultdict(set)
        self.note(rows_event(0, 0, rows_document(instance)))

    def note(self, event: Event) -> None:
        """Raises InputError if an agent that was never in any row has a value."""
        rows, values = self.rows[event.device], self.values[event.device]
        match event:
            case Value(agent=agent, value=value):
                if value and not rows.knows(agent):
                    raise InputError(
                        f"agent {quote(agent)} has a value, but is in no row. Correct the name, "
                        "or name the instance that this trace began with."
                    )
                values[agent] = value
                self.values_checked += 1
                self._recount(event.device, [(agent, bound) for bound in rows.bounds_of(agent)])
            case Rows():
                self._recount(event.device, list(rows.announce(event, values)))
            case Status():
                excused = {*event.lost, *event.stuck}
                self._recount(event.device, list(rows.claim(event.revision, excused)))
                if event.settled and not self.breach:
                    self._judge_leavers(self._open_leavers[event.device] - excused)

    def benefits(self) -> dict[str, float]:
        """By the latest rows and values, of each party with a demand, as a multiple of that."""
        benefits: dict[str, float] = defaultdict(float)
        for device, rows in self.rows.items():
            values = self.values[device]
            for name, party in rows.parties.items():
                if party.demand and party.agents:
                    gains = (gain * values.get(agent, 0) for agent, gain in party.agents.items())
                    benefits[name] += sum(gains) / party.demand
        return benefits

    def _recount(self, device: str | None, uses: Iterable[Use]) -> None:
        rows, values, risen = self.rows[device], self.values[device], []
        for agent, bound in uses:
            value, unit_load = values.get(agent, 0), rows.of(agent, bound)
            part = int(min(value * unit_load, PART_MAX) * UNITS) if value else 0
            if bound.rule is Rule.LEFT:
                leavers = self._open_leavers[device]
                (leavers.add if part else leavers.discard)(agent)
                continue
            before = self._parts[bound].pop((device, agent), 0)
            self._loads[bound] += part - before
            if part:
                self._parts[bound][device, agent] = part
            if part > before:
                risen.append(bound)
        if risen:
            self._judge_load(max(risen, key=lambda bound: (self._loads[bound], bound.name)))

    def _judge_load(self, bound: Bound) -> None:
        load = self._loads[bound] / UNITS
        load = math.inf if load >= PART_MAX else load
        if bound.rule is Rule.IDLE:
            idle = f"agent {quote(bound.name)} serves only idle parties, and had a value"
            self.breach = self.breach or idle
            return
        self.max_load = max(self.max_load, load)
        if load > 1 + TOLERANCE and not self.breach:
            parts = self._parts[bound]
            agents = [agent for _, agent in sorted(parts, key=parts.__getitem__, reverse=True)]
            self.breach = (
                f"the {bound.rule.value} of {quote(bound.name)} was overloaded: {load:.12g}, "
                f"by {quote_some(agents)}"
            )

    def _judge_leavers(self, agents: set[str]) -> None:
        if agents:
            names = quote_some(sorted(agents))
            self.breach = f"it claimed to have settled, but {names} had left and still had a value"


def rows_event(
    time: float, revision: int, rows: Mapping[str, Any], device: str | None = None
) -> Rows:
    """`rows` has the keys "resources" and "parties", as an instance file does."""
    sections = {section: rows[section] for section in ("resources", "parties")}
    fields = {"event": "rows", "time": time, "revision": revision, "device": device}
    return msgspec.convert(fields | sections, Rows)


def check_trace(instance: Instance, path: PathLike) -> tuple[Finding, TraceChecker]:
    checker, failure = TraceChecker(instance), None
    with errors_in(path):
        for number, event in read_trace(path):
            try:
                checker.note(event)
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None
            if checker.breach and not failure:
                failure = f"at {event.time:g} s, on line {number}, {checker.breach}"
    detail = f"no load was above 1 after any of {checker.values_checked:,} values"
    return Finding("trace", "failed" if failure else "passed", failure or detail), checker
