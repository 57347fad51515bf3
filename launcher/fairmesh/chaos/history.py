"""From the calls of callbacks and what a service prints to a trace, which is judged as it grows."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from fairmesh.checking.trace import Event, Status, Value
from fairmesh.checking.trace_checker import Holder, TraceChecker, rows_event
from fairmesh.errors import RunError, quote
from fairmesh.problem.instance import Instance, rows_document

SECTIONS = ("resources", "parties")

Document = Mapping[str, Any]  # It has the sections of an instance file.


@dataclass(eq=False)
class Call:
    device: str | None
    agent: str
    value: float
    process: int = 0  # The one that makes it.


class History:
    """Its methods raise RunError at the first breach. Only the order counts, so no time is kept."""

    def __init__(self, instance: Instance) -> None:
        self.checker = TraceChecker(instance)
        self._in_force: dict[Holder, list[Call]] = defaultdict(list)  # In the order of starting.
        self._rows: dict[str | None, Document] = {None: rows_document(instance)}

    def start_call(self, call: Call) -> None:
        self._in_force[call.device, call.agent].append(call)
        self._note_value(call)

    def end_call(self, call: Call) -> None:
        """It has returned, so no earlier value is in force."""
        if call in (calls := self._in_force[call.device, call.agent]):
            del calls[: calls.index(call)]
            self._note_value(call)

    def announce(self, revision: int, rows: Document, device: str | None = None) -> None:
        """`rows` are all that there now are."""
        before, changes = self._rows.get(device, {}), {}
        for section in SECTIONS:
            old, new = before.get(section, {}), rows[section]
            names = sorted(old.keys() | new.keys())
            changes[section] = {n: new.get(n) for n in names if new.get(n) != old.get(n)}
        self._rows[device] = rows
        self.note(rows_event(0, revision, changes, device))

    def claim(
        self, revision: int, settled: bool, excused: Collection[str], device: str | None = None
    ) -> None:
        self.note(Status(revision, settled, lost=list(excused), time=0, device=device))

    def note(self, event: Event) -> None:
        self.checker.note(event)
        if self.checker.breach:
            raise RunError(self.checker.breach)

    def require_shown(self, x: Mapping[str, float | None], device: str | None = None) -> None:
        """In a calm, each limiter must have the value that is shown. A lost agent shows None."""
        given = self.checker.values[device]
        for agent in sorted(given.keys() | x.keys()):
            if (shown := x.get(agent, 0)) is not None and shown != given.get(agent):
                raise RunError(
                    f"it has settled with {shown:.9g} for agent {quote(agent)}, whose limiter "
                    f"has {given.get(agent)}"
                )

    def _note_value(self, call: Call) -> None:
        value = max(each.value for each in self._in_force[call.device, call.agent])
        if value != self.checker.values[call.device].get(call.agent):
            self.note(Value(call.agent, value, time=0, device=call.device))
