"""Random patches of every kind: numbers change, and agents, resources and parties come and go.

They are drawn from the rows that a user sees: a whole instance, or what one device prints.
"""

from collections.abc import Iterator, Mapping, Sequence
from random import Random
from typing import Any

from fairmesh.chaos.history import SECTIONS, Document
from fairmesh.errors import InputError
from fairmesh.serving.patches import Revision

TRIES_MAX = 100
SWITCHES = 0.35  # Their part of all patches.
SCALES = {"resources": "capacity", "parties": "demand"}

Patch = Mapping[str, Any]
RowKey = tuple[str, str]  # A section, and a name in it.


def rows_in(document: Document) -> Iterator[tuple[RowKey, Any]]:
    for section in SECTIONS:
        for name, row in document.get(section, {}).items():
            yield (section, name), row


def draw_patch(rng: Random, revision: Revision, agents_max: int, switches: bool = False) -> Patch:
    """One that the revision accepts. With `switches`, some are those of `draw_switch`."""
    rows, agents = revision.instance.to_dict(), revision.instance.agents
    for _ in range(TRIES_MAX):
        patch = propose_patch(rng, rows, agents, f"new{revision.number}", switches)
        try:
            if revision.patched(patch).agent_count <= agents_max:
                return patch
        except InputError:
            continue
    return {}


def propose_patch(
    rng: Random, rows: Document, own: Sequence[str], unused: str, switches: bool = True
) -> Patch:
    """It may be refused. `own` are the agents of whoever takes it, and `unused` is a new name."""
    if switches and rng.random() < SWITCHES:
        return draw_switch(rng, rows)
    # The first names are favoured, so that the patches of different devices meet.
    (section, name), row = min(rng.choices(list(rows_in(rows)), k=2), key=lambda item: item[0][1])
    word, member = SCALES[section], rng.choice(sorted(row["agents"]))
    anyone = rng.choice([agent for _, each in rows_in(rows) for agent in each["agents"]])
    size, coefficient = row[word] or 1.0, usual_coefficient(row) * rng.uniform(0.5, 2)
    change: Any
    match rng.randrange(9):
        case 0 | 1:
            change = {word: size * rng.choice([0.25, 0.8, 1.25, 4])}
        case 2:
            change = {"agents": {rng.choice([member, anyone]): coefficient}}
        case 3:
            change = {"agents": {member: None}}
        case 4:
            change = None
        case 5:
            members = dict.fromkeys((rng.choice(own), anyone), coefficient)
            name, change = unused, {word: size, "agents": members}
        case 6:
            return leave(rows, member)
        case _:
            return draw_join(rng, rows, unused)
    return {section: {name: change}}


def draw_switch(rng: Random, rows: Document) -> Patch:
    """A resource goes down or comes back, a party falls idle or wakes, or a limit changes."""
    section = rng.choice([section for section in SECTIONS if rows[section]])
    word = SCALES[section]
    scales = {name: row[word] for name, row in rows[section].items()}
    off = [name for name, scale in scales.items() if not scale]
    name = rng.choice(off if off and rng.random() < 0.6 else list(scales))
    usual = max(scales.values()) or 1.0
    if section == "resources" or name in off or rng.random() < 0.3:
        return {section: {name: {word: 0 if scales[name] else usual}}}
    limit = usual * rng.uniform(0.05, 1)
    return {section: {name: {"limit": rng.choice([None, 0, limit, limit, limit])}}}


def draw_join(rng: Random, rows: Document, agent: str) -> Patch:
    """A new agent enters one of the resources, and one of the parties or one of its own."""
    if not rows["resources"]:
        return {}
    name, row = rng.choice(list(rows["resources"].items()))
    patch = join(agent, {name: usual_coefficient(row)}, rng.uniform(0.5, 2))
    if rows["parties"] and rng.random() < 0.4:
        name, row = rng.choice(list(rows["parties"].items()))
        return {**patch, "parties": {name: {"agents": {agent: usual_coefficient(row)}}}}
    return patch


def join(agent: str, uses: Mapping[str, float], demand: float = 1) -> Patch:
    """The agent enters these resources with these coefficients, and has a party of its own."""
    return {
        "resources": {name: {"agents": {agent: use}} for name, use in uses.items()},
        "parties": {agent: {"demand": demand, "agents": {agent: 1}}},
    }


def leave(rows: Document, agent: str) -> Patch:
    """The agent leaves all of these rows, and a party that has no other goes with it."""
    patch: dict[str, Any] = {section: {} for section in SECTIONS}
    for (section, name), row in rows_in(rows):
        if agent in row["agents"]:
            last = section == "parties" and len(row["agents"]) == 1
            patch[section][name] = None if last else {"agents": {agent: None}}
    return patch


def usual_coefficient(row: Mapping[str, Any]) -> float:
    """A device shows null for the coefficients that it does not know."""
    return float(max(filter(None, row["agents"].values())))
