"""Judging serving devices by their lines of output, their patches and their journals."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from fairmesh.chaos.devices.history import Line
from fairmesh.chaos.random_patches import RowKey, rows_in
from fairmesh.chaos.stakes import held_parts
from fairmesh.checking.checker import TOLERANCE
from fairmesh.errors import RunError, quote
from fairmesh_protocol.service.rows import LIMIT, RESOURCE
from fairmesh_runtime.agent.service_journal import read_journal

Field = tuple[str, str, str, str]  # A row's key, a key in the row, and an agent or nothing.

BOUNDS = {"resources": "capacity", "parties": "limit"}


def _fields(key: RowKey, row: Mapping[str, Any]) -> dict[Field, float | None]:
    numbers = {(*key, word, ""): value for word, value in row.items() if word != "agents"}
    return numbers | {(*key, "agents", v): value for v, value in row.get("agents", {}).items()}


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
        self._may_be_dropped = False

    def note(self, device: int, patch: Mapping[str, Any], known: Line) -> None:
        """`known` is the line from which the patch was drawn."""
        for key, change in rows_in(patch):
            if change is None:
                self._removed.add(key)
                members = known[key[0]].get(key[1], {}).get("agents", ())
                change = {"agents": dict.fromkeys(members)}
            if None in change.get("agents", {}).values():
                self._thinned.add(key)
            for field, value in _fields(key, change).items():
                self._last[field][device] = value

    def note_retired(self, device: int, agent: str, lines: Iterable[Line]) -> None:
        for line in lines:
            for (section, name), row in rows_in(line):
                if agent in row["agents"]:
                    self.note(device, {section: {name: {"agents": {agent: None}}}}, line)

    def note_fresh_start(self) -> None:
        """It may drop any patch so far."""
        self._may_be_dropped = True

    def require_kept(self, ended: dict[Field, float | None]) -> None:
        """What they have agreed on is then the start for later patches."""
        living = {field[:2] for field in ended}
        for field in () if self._may_be_dropped else sorted({*self._start, *self._last, *ended}):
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
        self._may_be_dropped = False


def require_nothing_stranded(lines: Iterable[Line], journals: Iterable[bytes]) -> None:
    held = held_parts(entry.saved.stakes for entry in filter(None, map(read_journal, journals)))
    for (section, name), row in (item for line in lines for item in rows_in(line)):
        part = held.get((RESOURCE if section == "resources" else LIMIT, name), 0)
        if BOUNDS[section] in row and abs(part - 1) > TOLERANCE:
            raise RunError(f"every fault has healed, yet {part:.9g} of {quote(name)} is held")
