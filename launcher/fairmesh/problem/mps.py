"""An instance as an MPS model, for other solvers."""

import re
from collections.abc import Mapping
from typing import Any

from fairmesh.problem.table import KINDS
from fairmesh.reading.names import Namer


def write_mps(document: Mapping[str, Any]) -> str:
    """Free MPS that minimises −ω, since not every solver reads an OBJSENSE section.

    HiGHS could write it, but would drop small coefficients, and all names if one has a space.
    """
    name_row, name_column = Namer(["objective", "RHS", "MARKER"]), Namer(["omega"])
    rows, limits, omega = [" N objective"], [], [" omega objective -1"]
    columns: dict[str, list[str]] = {}
    for _, section, scale in KINDS.values():
        for given, row in document[section].items():
            name = name_row(_mps_name(given))
            if section == "resources":
                rows.append(f" L {name}")
                limits.append(f" RHS {name} {row[scale]!r}")
            else:
                rows.append(f" G {name}")
                omega.append(f" omega {name} {-row[scale]!r}")
            for agent, coefficient in row["agents"].items():
                columns.setdefault(agent, []).append(f"{name} {coefficient!r}")
    names = {agent: name_column(_mps_name(agent)) for agent in sorted(columns)}
    entries = [f" {name} {entry}" for agent, name in names.items() for entry in columns[agent]]
    sections = ["NAME fairmesh", "ROWS", *rows, "COLUMNS", *entries, *omega, "RHS", *limits]
    return "\n".join([*sections, "ENDATA", ""])


def _mps_name(name: str) -> str:
    """No space, no start of a comment, and none of the words that start a section."""
    plain = re.sub(r"[^!-~]|['\"]|^[*$]", "_", name)[:200]
    keyword = r"name|objsense|max.*|min.*|rows|columns|rhs|bounds|ranges|endata|.section|q.?matrix"
    return f"_{plain}" if re.fullmatch(keyword, plain, re.IGNORECASE) else plain
