"""The part of a document that decides whether a patch is valid.

The document was valid, so a patch can break a rule only in a row that it touches, or for an agent
of such a row. Merged into the excerpt, it makes `Instance.from_dict` say just what that would say
of the whole. Only the number of coefficients must be checked apart.
"""

from collections.abc import Iterator, Mapping
from typing import Any
from uuid import uuid4

from fairmesh.problem.table import PARTIES
from fairmesh.serving.document import SECTIONS, Document, RowKey

# The name of a party, and of its one agent, that stand for the parties that are left out.
# No patch can know it, and no message shows it, since the party breaks no rule.
_OTHERS = uuid4().hex


def excerpt(document: Document, patch: Mapping[str, Any]) -> dict[str, Any]:
    """Whole rows where the patch touches them, and others cut down to the agents concerned."""
    changes = dict(row_changes(patch))
    sections: dict[str, dict[str, Any]] = {section: {} for section in SECTIONS}
    moved = _inside(patch, "positions")
    concerned = set(moved)
    for key, change in changes.items():
        section, name = key
        concerned.update(_inside(change, "agents"))
        if row := document.get(key):
            sections[section][name] = row
            # All members of a party must be bounded. Those of a resource are, while it is there.
            if section == PARTIES.rows or change is None:
                concerned.update(row["agents"])

    parties, others = sections[PARTIES.rows], {_OTHERS: 1.0}
    if len(parties) < len(document.sections[PARTIES.rows]):
        parties[_OTHERS] = {"limit": 1.0, "agents": others}
    for agent in concerned:
        for key in document.mentions.get(agent, ()):
            if key in changes:
                continue
            section, name = key
            row = document.sections[section][name]
            if (coefficient := row["agents"][agent]) or section != PARTIES.rows:
                cut = sections[section].setdefault(name, {**row, "agents": {}})
                cut["agents"][agent] = coefficient
            else:
                others[agent] = 0.0  # Its own party, cut down to zeros, would seem to be empty.

    placed = sorted(agent for agent in moved if agent in document.positions)
    positions = {agent: document.positions[agent] for agent in placed}
    topology = document.network_map.to_entry() if "topology" in patch else {}
    return {"version": document.version, **sections, "positions": positions, **topology}


def row_changes(patch: Mapping[str, Any]) -> Iterator[tuple[RowKey, Any]]:
    for section in SECTIONS:
        for name, change in _inside(patch, section).items():
            yield (section, name), change


def _inside(patch: object, key: str) -> Mapping[str, Any]:
    """Nothing if the shape is wrong, which the validation will then say."""
    value = patch.get(key) if isinstance(patch, Mapping) else None
    return value if isinstance(value, Mapping) else {}
