"""An instance as an MPS model, for other solvers."""

import re
from collections.abc import Mapping
from typing import Any

from fairmesh.reading.names import Namer

FIRST_LINE = "NAME fairmesh"
LEVEL = "omega"
LIMIT_PREFIX = "limit_of_"


def write_mps(document: Mapping[str, Any]) -> str:
    """Free MPS that minimises −ω, since not every solver reads an OBJSENSE section.

    HiGHS could write it, but would drop small coefficients, and all names if one has a space.
    """
    name_row, name_column = Namer(["objective", "RHS", "MARKER"]), Namer([LEVEL])
    rows, sides, omega = [" N objective"], [], [f" {LEVEL} objective -1"]
    columns: dict[str, list[str]] = {}

    def add_row(wanted: str, agents: Mapping[str, float], most: float | None) -> str:
        name = name_row(wanted)
        rows.append(f" {'G' if most is None else 'L'} {name}")
        if most is not None:
            sides.append(f" RHS {name} {most!r}")
        for agent, coefficient in agents.items():
            columns.setdefault(agent, []).append(f"{name} {coefficient!r}")
        return name

    for given, row in document["resources"].items():
        add_row(_mps_name(given), row["agents"], row["capacity"])
    for given, row in document["parties"].items():
        name = add_row(_mps_name(given), row["agents"], None)
        if row["demand"]:
            omega.append(f" {LEVEL} {name} {-row['demand']!r}")
        if "limit" in row:
            add_row(LIMIT_PREFIX + name, row["agents"], row["limit"])
    names = {agent: name_column(_mps_name(agent)) for agent in sorted(columns)}
    entries = [f" {name} {entry}" for agent, name in names.items() for entry in columns[agent]]
    sections = [FIRST_LINE, "ROWS", *rows, "COLUMNS", *entries, *omega, "RHS", *sides]
    if len(omega) == 1:  # Every party is idle, so no row holds ω down.
        sections += ["BOUNDS", f" FX BOUND {LEVEL} 0"]
    return "\n".join([*sections, "ENDATA", ""])


def _mps_name(name: str) -> str:
    """No space, no start of a comment, and none of the words that start a section."""
    plain = re.sub(r"[^!-~]|['\"]|^[*$]", "_", name)[:200]
    keyword = r"name|objsense|max.*|min.*|rows|columns|rhs|bounds|ranges|endata|.section|q.?matrix"
    return f"_{plain}" if re.fullmatch(keyword, plain, re.IGNORECASE) else plain
