"""Judging serving devices by their lines of output, their patches and their journals."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError, quote
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.service.rows import LIMIT, RESOURCE
from fairmesh_runtime.agent.service_journal import read_journal

Line = Mapping[str, Any]  # A state, as `agent --serve --json --rows` prints it.
RowKey = tuple[str, str]  # A section, and a name in it.
Field = tuple[str, str, str, str]  # A row's key, a key in the row, and an agent or nothing.

BOUNDS = {"resources": "capacity", "parties": "limit"}


def rows_in(document: Mapping[str, Any]) -> Iterator[tuple[RowKey, Any]]:
    for section in BOUNDS:
        for name, row in document.get(section, {}).items():
            yield (section, name), row


def _fields(key: RowKey, row: Mapping[str, Any]) -> dict[Field, float | None]:
    numbers = {(*key, word, ""): value for word, value in row.items() if word != "agents"}
    return numbers | {(*key, "agents", v): value for v, value in row.get("agents", {}).items()}


class DeviceMeter:
    """Each load, by the numbers that each device knows. One that is down keeps its last values."""

    def __init__(self) -> None:
        self.lines: dict[int, Line] = {}
        self.readings = 0

    def read(self, device: int, line: Line) -> None:
        self.lines[device] = line
        self.readings += 1
        loads: dict[RowKey, float] = defaultdict(float)
        for each in self.lines.values():
            for key, row in rows_in(each):
                if (bound := row.get(BOUNDS[key[0]])) is not None:
                    own = row["agents"].keys() & each["x"].keys()
                    used = sum(row["agents"][agent] * each["x"][agent] for agent in own)
                    loads[key] += used / bound if bound else used and math.inf
        for (section, name), load in loads.items():
            if load > 1 + TOLERANCE:
                raise RunError(f"the {BOUNDS[section]} of {quote(name)} was overloaded: {load:.9g}")

    def switch_off(self, device: int) -> None:
        """As a user must before retiring the agents of a dead device."""
        del self.lines[device]


def agreed_rows(lines: Collection[Line]) -> dict[Field, float | None]:
    """Every number of every row. Each member's device must hold the row, and hold it alike."""
    copies: dict[RowKey, list[tuple[Line, Any]]] = defaultdict(list)
    for line in lines:
        for key, row in rows_in(line):
            copies[key].append((line, row))
    agreed: dict[Field, float | None] = {}
    for key, held in copies.items():
        own = {v: c for line, row in held for v, c in row["agents"].items() if v in line["x"]}
        whole = _fields(key, {**held[0][1], "agents": own})
        for _, row in held:
            seen = _fields(key, row)
            if seen.keys() != whole.keys() or any(seen[f] not in (whole[f], None) for f in whole):
                raise RunError(f"devices that have settled disagree on {quote(key[1])}")
        agreed |= whole
    return agreed


class PatchLedger:
    """A number must end as some device's last patch to it says, or unchanged if there was none."""

    def __init__(self, document: Mapping[str, Any]) -> None:
        self._start = {f: v for key, row in rows_in(document) for f, v in _fields(key, row).items()}
        self._last: dict[Field, dict[int, float | None]] = defaultdict(dict)
        self._removed: set[RowKey] = set()
        self._thinned: set[RowKey] = set()

    def note(self, device: int, patch: Mapping[str, Any], known: Line) -> None:
        """`known` is the line from which the patch was drawn."""
        for key, change in rows_in(patch):
            if change is None:
                self._removed.add(key)
                change = {"agents": dict.fromkeys(known[key[0]][key[1]]["agents"])}
            if None in change.get("agents", {}).values():
                self._thinned.add(key)
            for field, value in _fields(key, change).items():
                self._last[field][device] = value

    def note_retired(self, device: int, agent: str, lines: Iterable[Line]) -> None:
        for line in lines:
            for (section, name), row in rows_in(line):
                if agent in row["agents"]:
                    self.note(device, {section: {name: {"agents": {agent: None}}}}, line)

    def require_kept(self, ended: dict[Field, float | None]) -> None:
        """What they have agreed on is then the start for later patches."""
        living = {field[:2] for field in ended}
        for field in sorted({*self._start, *self._last, *ended}):
            key, word = field[:2], field[2]
            allowed = [*self._last[field].values()] or [self._start.get(field)]
            if word == "agents" and key in self._removed:
                allowed.append(None)  # It may have joined just before the removal.
            elif word != "agents" and key not in living:
                continue
            elif word != "agents" and key in self._thinned and key[0] == "parties":
                allowed.append(1 if word == "demand" else None)  # It may have been made anew.
            if (value := ended.get(field)) not in allowed:
                what = f"agent {quote(field[3])}" if field[3] else f"the {word}"
                raise RunError(
                    f"a patch was lost: {what} of {quote(field[1])} is {value}, not in {allowed}"
                )
        self._start, self._removed, self._thinned = ended, set(), set()
        self._last.clear()


def require_nothing_stranded(lines: Iterable[Line], journals: Iterable[bytes]) -> None:
    held: dict[tuple[int, str], float] = defaultdict(float)
    for entry in filter(None, map(read_journal, journals)):
        for key, stake in entry.saved.stakes.items():
            held[key] += sum(stake.held.values()) / (stake.size * EVEN_SHARE) if stake else 0
    for (section, name), row in (item for line in lines for item in rows_in(line)):
        part = held[RESOURCE if section == "resources" else LIMIT, name]
        if BOUNDS[section] in row and abs(part - 1) > TOLERANCE:
            raise RunError(f"every fault has healed, yet {part:.9g} of {quote(name)} is held")
