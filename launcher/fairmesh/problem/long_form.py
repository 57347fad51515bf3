"""An instance as one long table, with a row for each coefficient."""

import unicodedata
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from fairmesh.errors import InputError, quote, warn_left_out
from fairmesh.problem.table import KINDS
from fairmesh.reading.sheet_reader import read_sheet
from fairmesh.reading.sheets import Sheet, write_sheet

HEADER = ("kind", "name", "agent", "coefficient")
_COLUMNS = {
    "kind": "kind type",
    "name": "name row",
    "agent": "agent variable",
    "coefficient": "coefficient coeff? value weight",
}
_SCALES = {kind.scale: kind.row for kind in KINDS.values()}
_ALL_KINDS = (*KINDS, *_SCALES, "position", "version")


def read_long_form(text: str) -> dict[str, Any]:
    """The same document as the instance's JSON would give."""
    sheet = read_sheet(text, _COLUMNS)
    *labels, numbers = _columns(sheet)
    scales = {
        kind: sheet.numbers(sheet.column(f"{scale} limit")) for scale, kind in _SCALES.items()
    }
    document: dict[str, Any] = {"resources": {}, "parties": {}}
    points: dict[str, dict[str, float]] = {}
    for index, (row, value) in enumerate(zip(sheet.rows, sheet.numbers(numbers), strict=True)):
        kind, name, agent = (row.cells[column] for column in labels)
        kind, at = kind.lower(), sheet.place(row)
        if kind not in _ALL_KINDS:
            raise InputError(
                f"{at}: the kind is {quote(kind)}. Use one of {', '.join(_ALL_KINDS)}."
            )
        if value is None or not (name or kind == "version"):
            raise InputError(f"{at} lacks a name or a coefficient. Fill it in.")
        if kind == "version":
            _set_once(document, "version", value, at)
        elif kind == "position":
            _set_once(points.setdefault(agent, {}), name.lower(), value, at)
        elif bool(agent) == (kind in _SCALES):
            raise InputError(
                f"{at}: a {kind} row {'has no' if agent else 'needs an'} agent. "
                "Give a limit in a row of the kind capacity or demand."
            )
        else:
            _, section, scale = KINDS[_SCALES.get(kind, kind)]
            entry = document[section].setdefault(name, {"agents": {}})
            _set_once(entry["agents"] if agent else entry, agent or scale, value, at)
            if agent and (beside := scales[kind][index]) not in (None, entry.get(scale)):
                _set_once(entry, scale, beside, at)
    _warn_of_case_clashes(document)
    unused = [name for name, row in document["resources"].items() if not row["agents"]]
    warn_left_out("resources that have a capacity and no agent", unused)
    positions = {agent: [at.get(_axis(n)) for n in range(len(at))] for agent, at in points.items()}
    return {"version": 1, **document, "positions": positions}


def write_long_form(document: Mapping[str, Any]) -> str:
    return write_sheet(map(_require_csv_safe, _rows(document)))


def _columns(sheet: Sheet) -> list[int]:
    if sheet.header is None and sheet.width == len(HEADER):
        return list(range(len(HEADER)))
    found = [sheet.column(pattern) for pattern in _COLUMNS.values()]
    if None in found:
        raise InputError(
            f"this is neither JSON nor a table with the columns {', '.join(HEADER)}. "
            "For positions, a topology or an LP model, use `fairmesh import`."
        )
    return [column for column in found if column is not None]


def _set_once(holder: dict[str, Any], key: str, value: float | None, at: str) -> None:
    if key in holder:
        raise InputError(f"{at} gives {quote(key)} a second value. Remove one of the two.")
    holder[key] = value


def _warn_of_case_clashes(document: Mapping[str, Any]) -> None:
    sections = [document[kind.rows] for kind in KINDS.values()]
    agents = {agent for rows in sections for row in rows.values() for agent in row["agents"]}
    for names in (*sections, agents):
        seen: dict[str, str] = {}
        for name in sorted(names):
            if (first := seen.setdefault(name.casefold(), name)) != name:
                message = f"{quote(first)} and {quote(name)} differ only in case, and count as two."
                warnings.warn(message, stacklevel=1)
                return


def _rows(document: Mapping[str, Any]) -> Iterator[tuple[Any, ...]]:
    yield HEADER
    yield "version", "", "", document["version"]
    for kind, section, scale in KINDS.values():
        for name, row in document[section].items():
            yield scale, name, "", row[scale]
            yield from ((kind, name, *member) for member in row["agents"].items())
    for agent, position in document.get("positions", {}).items():
        yield from (("position", _axis(n), agent, at) for n, at in enumerate(position))


def _axis(number: int) -> str:
    return "xyz"[number] if number < 3 else f"x{number + 1}"


def _require_csv_safe(row: tuple[Any, ...]) -> tuple[Any, ...]:
    for name in row[1:3]:
        if name != unicodedata.normalize("NFC", name).strip() or not name.isprintable():
            raise InputError(f"a table cannot keep the name {quote(name)} as it is. Save as JSON.")
    return row
