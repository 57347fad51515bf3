"""Journals of version 1, which knew agents and resources by their places in the instance."""

from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Literal

from fairmesh.problem.instance import Instance
from fairmesh_protocol.arrays import Floats, Ints
from fairmesh_protocol.messages import Payload
from fairmesh_protocol.service.holdings import Saved, Stake
from fairmesh_protocol.service.rows import RESOURCE
from fairmesh_runtime.agent.journal import read_entry
from fairmesh_runtime.agent.service_journal import new_journal


class _Holdings(Payload, frozen=True):
    slots: Ints  # 2^32 times the resource, plus the agent. The next three go by slot.
    joined: Ints
    sizes: Ints
    held: Ints
    agents: Ints
    values: Floats


class _Entry(Payload, frozen=True):
    version: Literal[1]
    service: bytes
    holdings: _Holdings


def migrate(path: Path, instance: Instance, service: bytes) -> bool:
    """Rewrite it for this service, if it is of version 1. Its block holds nothing otherwise."""
    with suppress(OSError):
        if entry := read_entry(BytesIO(path.read_bytes()), _Entry):
            (new := path.with_suffix(".new")).touch(0o600)
            new.write_bytes(new_journal(service, _by_name(entry.holdings, instance)))
            new.replace(path)
            return True
    return False


def _by_name(old: _Holdings, instance: Instance) -> Saved:
    """Without what patches had added, since that release did not keep them."""
    agents, resources = dict(enumerate(instance.agents)), dict(enumerate(instance.resources.names))
    stakes: dict[str, Stake] = {}
    columns = (column.tolist() for column in (old.slots, old.joined, old.sizes, old.held))
    for slot, joined, size, held in zip(*columns, strict=False):
        resource, agent = divmod(slot, 2**32)
        if resource in resources and agent in agents and not joined:
            stakes.setdefault(resources[resource], Stake(size, {}, {})).held[agents[agent]] = held
    values = zip(old.agents.tolist(), old.values.tolist(), strict=False)
    return Saved(
        {(RESOURCE, name): stake for name, stake in stakes.items()},
        {agents[v]: value for v, value in values if v in agents},
    )
