"""An instance as one long table, with a row for each coefficient."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from fairmesh.errors import InputError, quote, warn_left_out
from fairmesh.problem.table import KINDS
from fairmesh.reading.names import normalize
from fairmesh.reading.sheet_reader import read_sheet
from fairmesh.reading.sheets import Sheet, write_sheet

HEADER = ("kind", "name", "agent", "coefficient")
_COLUMNS = {
    "kind": "kind type",
    "name": "name row",
    "agent": "agent variable",
    "coefficient": "coefficient coeff? value weight",
}
_NUMBERS = {key: kind.row for kind in KINDS.values() for key in kind.numbers}
_ALL_KINDS = (*KINDS, *_NUMBERS, "position", "node", "link", "version")


def read_long_form(text: str) -> dict[str, Any]:
    """The same document as the instance's JSON would give."""
    sheet = read_sheet(text, _COLUMNS)
    *labels, numbers = _columns(sheet)
    beside = {key: sheet.numbers(column) for key, column in _number_columns(sheet).items()}
    document: dict[str, Any] = {"resources": {}, "parties": {}}
    points: dict[str, dict[str, float]] = {}
    nodes: dict[str, dict[str, float]] = {}
    links: dict[str, dict[str, str]] = {}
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
        elif kind in ("position", "node"):
            placed = points if kind == "position" else nodes
            _set_once(placed.setdefault(agent, {}), name.lower(), value, at)
        elif kind == "link":
            _set_once(links.setdefault(name, {}), f"end {value:g}", agent, at)
            nodes.setdefault(agent, {})
        elif bool(agent) == (kind in _NUMBERS):
            raise InputError(
                f"{at}: a {kind} row {'has no' if agent else 'needs an'} agent. "
                "A row with no agent is of the kind capacity, demand or limit."
            )
        else:
            row_kind = KINDS[_NUMBERS.get(kind, kind)]
            entry = document[row_kind.rows].setdefault(name, {"agents": {}})
            _set_once(entry["agents"] if agent else entry, agent or kind, value, at)
            for key in row_kind.numbers if agent else ():
                if beside[key][index] not in (None, entry.get(key)):
                    _set_once(entry, key, beside[key][index], at)
    _warn_of_case_clashes(document)
    unused = [name for name, row in document["resources"].items() if not row["agents"]]
    warn_left_out("resources that have a capacity and no agent", unused)
    ends = {name: [given[end] for end in sorted(given)] for name, given in links.items()}
    topology = {"nodes": _coordinates(nodes), "links": ends}
    return {"version": 1, **document, "positions": _coordinates(points), "topology": topology}


def _coordinates(points: Mapping[str, Mapping[str, float]]) -> dict[str, list[float | None]]:
    return {name: [at.get(_axis(n)) for n in range(len(at))] for name, at in points.items()}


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


def _number_columns(sheet: Sheet) -> dict[str, int | None]:
    """Where there is no column for the capacity or the demand, one called "limit" holds it."""
    columns = {key: sheet.column(f"{key} limit") for key in _NUMBERS}
    return columns | {"limit": None} if columns["limit"] == columns["demand"] else columns


def _set_once(holder: dict[str, Any], key: str, value: object, at: str) -> None:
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
    for kind, section, _ in KINDS.values():
        for name, row in document[section].items():
            yield from ((key, name, "", row[key]) for key in KINDS[kind].numbers if key in row)
            yield from ((kind, name, *member) for member in row["agents"].items())
    for agent, position in document.get("positions", {}).items():
        yield from (("position", _axis(n), agent, at) for n, at in enumerate(position))
    topology = document.get("topology", {"nodes": {}, "links": {}})
    for node, position in topology["nodes"].items():
        yield from (("node", _axis(n), node, at) for n, at in enumerate(position))
    for link, ends in topology["links"].items():
        yield from (("link", link, node, end) for end, node in enumerate(ends, 1))


def _axis(number: int) -> str:
    return "xyz"[number] if number < 3 else f"x{number + 1}"


def _require_csv_safe(row: tuple[Any, ...]) -> tuple[Any, ...]:
    for name in row[1:3]:
        if name != normalize("NFC", name).strip() or not name.isprintable():
            raise InputError(f"a table cannot keep the name {quote(name)} as it is. Save as JSON.")
    return row
