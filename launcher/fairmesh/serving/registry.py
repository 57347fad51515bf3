"""The ids and homes of a service's agents. They outlast patches, and restarts of the launcher."""

import hashlib
import secrets
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import Struct, field

from fairmesh.planning.deployment import Deployment
from fairmesh_protocol.arrays import NO_INTS, Ints, look_up, positions_by_label
from fairmesh_protocol.handshake import NONCE_BYTES


class IdTable(Struct, frozen=True, dict=True):
    """Ids by name, in the instance's order. None is given out twice, even for the same name."""

    by_name: dict[Any, int] = {}
    given: int = 0

    def renewed(self, names: Sequence[Any]) -> "IdTable":
        new = [name for name in names if name not in self.by_name]
        known = self.by_name | {name: self.given + n for n, name in enumerate(new)}
        return IdTable({name: known[name] for name in names}, self.given + len(new))

    @cached_property
    def ids(self) -> Ints:
        return np.fromiter(self.by_name.values(), np.int64, len(self.by_name))

    @cached_property
    def order(self) -> Ints:
        return self.ids.argsort()

    @cached_property
    def ascending(self) -> Ints:
        return self.ids[self.order]

    def places(self, ids: Ints) -> Ints:
        """Where these are in the instance, or −1."""
        return look_up(ids, self.ascending, self.order, -1)


class Leaver(Struct, frozen=True):
    """An agent that has been removed, and whose callback has yet to return from the value 0."""

    host: str
    worker: int
    resources: list[str]


class Registry(Struct):
    service: bytes  # The id in the journals that go with it.
    layout: str  # A digest of how agents were dealt out at first.
    hosts: list[str]  # By site.
    sites: dict[int, int]  # By worker.
    workers: dict[int, int]  # By block.
    homes: dict[str, int]  # Each agent's block.
    blocks_made: int
    workers_made: int
    agents: IdTable = IdTable()
    resources: IdTable = IdTable()
    slots: Ints = field(default_factory=NO_INTS.copy)  # Pair keys of resource and agent.
    joined: Ints = field(default_factory=NO_INTS.copy)  # By slot.
    leavers: dict[str, Leaver] = {}
    stopped: dict[str, list[str]] = {}  # The resources that each stopped agent would be in.

    @classmethod
    def new(cls, deployment: Deployment) -> "Registry":
        instance, layout = deployment.instance, deployment.layout
        hosts = [host.name for host in layout.hosts]
        sites = {n: layout.site_of(blocks[0]) for n, blocks in enumerate(layout.workers)}
        workers = {block.id: n for n, blocks in enumerate(layout.workers) for block in blocks}
        homes = {instance.agents[v]: b.id for b in layout.blocks for v in b.agents.tolist()}
        digest = hashlib.sha256(ascii([layout.mode, hosts, sites, workers, homes]).encode())
        service, counts = secrets.token_bytes(NONCE_BYTES), (len(workers), len(sites))
        return cls(service, digest.hexdigest(), hosts, sites, workers, homes, *counts)

    def note_leavers(self, staying: Sequence[str]) -> None:
        """A name that comes back is a new agent, whose first value of 0 retires the old one."""
        kept = set(staying)
        # On a copy, since the service's own thread goes on using the original meanwhile.
        leavers = {name: was for name, was in self.leavers.copy().items() if name not in kept}
        if leaving := self.agents.by_name.keys() - kept:
            resources, agents = np.divmod(self.slots, 2**32)
            gone = np.isin(agents, [self.agents.by_name[name] for name in leaving])
            rows, names = self.resources.places(resources[gone]), list(self.resources.by_name)
            used = positions_by_label(agents[gone])
            for name in leaving:
                own = rows[used.get(self.agents.by_name[name], NO_INTS)]
                in_use = self.stopped.get(name) or [names[row] for row in own]
                worker = self.workers[self.homes[name]]
                leavers[name] = Leaver(self.hosts[self.sites[worker]], worker, in_use)
        self.leavers = leavers

    def new_worker(self, site: int) -> int:
        self.sites[worker := self.workers_made] = site
        self.workers_made += 1
        return worker

    def new_block(self, worker: int) -> int:
        self.workers[block := self.blocks_made] = worker
        self.blocks_made += 1
        return block
