"""The history of serving devices, each of which prints its rows after the calls that follow them.

So a device's rows are placed before its first call that no line has shown, and all that comes
after that call waits to be judged until a line has.
"""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from typing import Any

from fairmesh.chaos.history import SECTIONS, Call, Document, History
from fairmesh.problem.instance import Instance

Line = Mapping[str, Any]  # A state, as `agent --serve --json --rows` prints it.


@dataclass
class _Place:
    """For the rows that a device is acting on, and has yet to print."""

    announcements: list[Callable[[], None]] = field(default_factory=list)
    unshown: list[Call] = field(default_factory=list)  # Calls whose values no line has had.
    latest: dict[str, float] = field(default_factory=dict)  # By agent, the value of its last call.
    is_open: bool = True


class DeviceHistory(History):
    def __init__(self, instance: Instance) -> None:
        super().__init__(instance)
        self._waiting: deque[_Place | Callable[[], None]] = deque()
        self._places: dict[str | None, _Place] = {}  # The open ones.
        self._revisions: dict[str, int] = {}  # By device, of its last line.
        self._numbers = count()  # In place of revisions, which start again with --fresh.
        self._unfounded: set[Call] = set()

    def start_call(self, call: Call) -> None:
        if call.device not in self._places:
            self._waiting.append(self._places.setdefault(call.device, _Place()))
        self._places[call.device].unshown.append(call)
        self._places[call.device].latest[call.agent] = call.value
        self._waiting.append(partial(self._start_call, call))

    def end_call(self, call: Call) -> None:
        self._in_turn(partial(super().end_call, call))

    def close_limiter(self, device: str, agent: str) -> None:
        """As an operator does, while the device is down."""
        self._in_turn(partial(super().start_call, call := Call(device, agent, 0.0)))
        self.end_call(call)

    def forget_revisions(self, device: str) -> None:
        """It is about to count them from 0 again."""
        self._revisions[device] = -2

    def note_line(self, line: Line) -> None:
        device, x, number = line["device"], line["x"], next(self._numbers)
        announce = partial(self.announce, number, _own_rows(line), device)
        skipped = line["revision"] - self._revisions.get(device, -1) not in (0, 1)
        self._revisions[device] = line["revision"]
        if place := self._places.get(device):
            place.announcements.append(announce)
            place.unshown = [call for call in place.unshown if call.value != x.get(call.agent, 0)]
            if skipped:  # They may have followed rows that it was killed before printing.
                self._unfounded.update(place.unshown)
            if all(value == x.get(agent, 0) for agent, value in place.latest.items()):
                self._places.pop(device).is_open = False
        else:
            self._waiting.append(announce)
        self._in_turn(partial(self.claim, number, line["settled"], line["stuck"], device))

    def require_shown(self, x: Mapping[str, float | None], device: str | None = None) -> None:
        """No more lines are to come, so none is waited for."""
        while self._places:
            self._places.popitem()[1].is_open = False
        self._in_turn(partial(super().require_shown, x, device))

    def _in_turn(self, step: Callable[[], None]) -> None:
        self._waiting.append(step)
        while self._waiting:
            if not isinstance(first := self._waiting[0], _Place):
                first()
            elif first.is_open:
                return
            else:
                for announce in first.announcements:
                    announce()
            self._waiting.popleft()

    def _start_call(self, call: Call) -> None:
        if call in self._unfounded:  # It cannot be judged, so it counts as no rise.
            before = self.checker.values[call.device].get(call.agent, 0.0)
            call.value = min(call.value, before)
        super().start_call(call)


def _own_rows(line: Line) -> Document:
    def own(row: Mapping[str, Any]) -> dict[str, Any]:
        agents = {v: use for v, use in row["agents"].items() if use and v in line["x"]}
        return {**row, "agents": agents}

    return {key: {name: own(row) for name, row in line[key].items()} for key in SECTIONS}
