"""Random patches of every kind: numbers change, and agents, resources and parties come and go."""

from collections.abc import Mapping
from random import Random
from typing import Any

from fairmesh.errors import InputError
from fairmesh.problem.instance import Instance
from fairmesh.problem.table import Table
from fairmesh.serving.patches import Revision

TRIES_MAX = 100
SWITCHES = 0.4  # Their part of all patches.


def draw_patch(
    rng: Random, revision: Revision, agents_max: int, switches: bool = False
) -> Mapping[str, Any]:
    """One that the revision accepts. With `switches`, some are those of `draw_switch`."""
    for _ in range(TRIES_MAX):
        try:
            switching = switches and rng.random() < SWITCHES
            patch = draw_switch(rng, revision.instance) if switching else _propose(rng, revision)
            if len(revision.patched(patch).instance.agents) <= agents_max:
                return patch
        except InputError:
            continue
    return {}


def draw_switch(rng: Random, instance: Instance) -> Mapping[str, Any]:
    """A resource goes down or comes back, a party falls idle or wakes, or a limit changes."""
    table = rng.choice(_tables(instance))
    off = (table.scales == 0).nonzero()[0].tolist()
    row = rng.choice(off) if off and rng.random() < 0.6 else rng.randrange(len(table.names))
    usual = float(table.scales.max()) or 1.0
    if table is instance.resources or row in off or rng.random() < 0.3:
        change: dict[str, float | None] = {table.kind.scale: 0 if table.scales[row] else usual}
    else:
        limit = usual * rng.uniform(0.05, 1)
        change = {"limit": rng.choice([None, 0, limit, limit, limit])}
    return {table.kind.rows: {table.names[row]: change}}


def _tables(instance: Instance) -> list[Table]:
    return [table for table in (instance.resources, instance.parties) if table.names]


def _propose(rng: Random, revision: Revision) -> Mapping[str, Any]:
    instance, fresh = revision.instance, f"new{revision.number}"
    table = rng.choice(_tables(instance))
    row = rng.randrange(len(table.names))
    section, name = table.kind.rows, table.names[row]
    member, anyone = instance.agents[rng.choice(table.members[row])], rng.choice(instance.agents)
    factor = rng.choice([0.25, 0.8, 1.25, 4])
    coefficient = float(rng.choice(table.coefficients)) * rng.uniform(0.5, 2)
    match rng.randrange(9):
        case 0 | 1:
            return {section: {name: {table.kind.scale: float(table.scales[row]) * factor}}}
        case 2:
            return {section: {name: {"agents": {rng.choice([member, anyone]): coefficient}}}}
        case 3:
            return {section: {name: {"agents": {member: None}}}}
        case 4:
            return {section: {name: None}}
        case 5:
            scale = {table.kind.scale: float(table.scales[row])}
            return {
                section: {fresh: {**scale, "agents": dict.fromkeys((member, anyone), coefficient)}}
            }
        case 6:
            return revision.without([anyone])
    return {
        rows.kind.rows: {
            rng.choice(rows.names): {"agents": {fresh: float(rng.choice(rows.coefficients))}}
        }
        for rows in _tables(instance)
    }
