"""Random patches such as a user would write, who sees only what the devices print."""

from collections.abc import Sequence
from random import Random
from typing import Any

from fairmesh.chaos.devices.checks import Line, rows_in

SCALES = {"resources": "capacity", "parties": "demand"}


def draw_device_patch(rng: Random, line: Line, others: Sequence[Line], fresh: str) -> Any:
    """For the device that printed `line`, which may refuse it. No one has used the name `fresh`."""
    rows = list(rows_in(line))
    if not rows or rng.random() < 0.1:
        return _join(rng, others, fresh)
    # Devices favour the same few rows, so that their patches meet.
    (section, name), row = min(rng.choices(rows, k=2), key=lambda item: item[0][1])
    word, member = SCALES[section], rng.choice(sorted(row["agents"]))
    own, size = rng.choice(sorted(line["x"])), row[word] or 1.0
    anyone = rng.choice([agent for _, each in rows for agent in each["agents"]])
    coefficient = max(filter(None, row["agents"].values())) * rng.uniform(0.5, 2)
    limit = size * rng.uniform(0.05, 1)
    change: Any
    match rng.randrange(11):
        case 0 | 1:
            change = {word: size * rng.choice([0.25, 0.8, 1.25, 4])}
        case 2 if section == "parties":
            change = {"limit": rng.choice([None, 0, limit, limit, limit])}
        case 2 | 3:
            change = {word: 0 if row[word] else size}
        case 4:
            change = {"agents": {rng.choice([member, anyone]): coefficient}}
        case 5:
            change = {"agents": {member: None}}
        case 6:
            change = None
        case 7:
            name, change = fresh, {word: size, "agents": dict.fromkeys((own, anyone), coefficient)}
        case 8:
            return _leave(line, member)
        case _:
            return _join(rng, [line], fresh)
    return {section: {name: change}}


def _join(rng: Random, lines: Sequence[Line], fresh: str) -> Any:
    """A new agent, with a party of its own, in a resource of one of these devices."""
    resources = [item for line in lines for item in line["resources"].items()]
    if not resources:
        return {}
    name, row = rng.choice(resources)
    return {
        "resources": {name: {"agents": {fresh: max(filter(None, row["agents"].values()))}}},
        "parties": {fresh: {"demand": rng.uniform(0.5, 2), "agents": {fresh: 1}}},
    }


def _leave(line: Line, agent: str) -> Any:
    patch: dict[str, Any] = {section: {} for section in SCALES}
    for (section, name), row in rows_in(line):
        if agent in row["agents"]:
            last = section == "parties" and len(row["agents"]) == 1
            patch[section][name] = None if last else {"agents": {agent: None}}
    return patch
