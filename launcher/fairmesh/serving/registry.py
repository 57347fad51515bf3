"""Where a service's agents run, and since when. It outlasts patches, and the launcher."""

import hashlib
import secrets
from collections import defaultdict
from collections.abc import Collection
from functools import cached_property
from typing import Any, Literal

from msgspec import Struct

from fairmesh.planning.deployment import Deployment
from fairmesh_protocol.handshake import NONCE_BYTES
from fairmesh_protocol.service.rows import Key

Table = Literal["sites", "workers", "homes", "members", "leavers", "made"]
Changes = dict[Table, dict[Any, Any]]  # None takes an entry out.


class Leaver(Struct, frozen=True):
    """An agent that has been removed, and whose callback has yet to return from the value 0."""

    host: str
    worker: int
    rows: list[Key]


class Registry(Struct, dict=True):
    """Change it only with `put`, so that a store can write just the changes."""

    service: bytes  # The id in the journals that go with it.
    layout: str  # A digest of how agents were dealt out at first.
    hosts: list[str]  # By site.
    sites: dict[int, int]  # By worker.
    workers: dict[int, int]  # By block.
    homes: dict[str, int]  # Each agent's block.
    made: dict[str, int]  # How many workers and blocks there have been.
    # By the label of a resource or limit: the revision in which each member joined it.
    members: dict[str, dict[str, int]] = {}
    leavers: dict[str, Leaver] = {}

    @classmethod
    def new(cls, deployment: Deployment) -> "Registry":
        instance, layout = deployment.instance, deployment.layout
        hosts = [host.name for host in layout.hosts]
        sites = {n: layout.site_of(blocks[0]) for n, blocks in enumerate(layout.workers)}
        workers = {block.id: n for n, blocks in enumerate(layout.workers) for block in blocks}
        homes = {instance.agents[v]: b.id for b in layout.blocks for v in b.agents.tolist()}
        digest = hashlib.sha256(ascii([layout.mode, hosts, sites, workers, homes]).encode())
        made = {"sites": len(sites), "workers": len(workers)}
        service = secrets.token_bytes(NONCE_BYTES)
        return cls(service, digest.hexdigest(), hosts, sites, workers, homes, made)

    @cached_property
    def changes(self) -> Changes:
        """Since a store last cleared them."""
        return defaultdict(dict)

    def put(self, table: Table, key: object, value: object) -> None:
        self.changes[table][key] = value
        if value is None:
            getattr(self, table).pop(key, None)
        else:
            getattr(self, table)[key] = value

    def new_worker(self, site: int) -> int:
        return self._add("sites", site)

    def new_block(self, worker: int) -> int:
        return self._add("workers", worker)

    def leaver(self, agent: str, rows: Collection[Key]) -> Leaver:
        worker = self.workers[self.homes[agent]]
        return Leaver(self.hosts[self.sites[worker]], worker, sorted(rows))

    def leavers_without(self, staying: Collection[str]) -> dict[str, Leaver]:
        """If only these agents were to stay."""
        rows: dict[str, list[Key]] = {agent: [] for agent in self.homes.keys() - staying}
        for label, members in self.members.items():
            for agent in rows.keys() & members.keys():
                rows[agent].append(key_of(label))
        earlier = {agent: self.leavers[agent] for agent in self.leavers.keys() - staying}
        return earlier | {agent: self.leaver(agent, keys) for agent, keys in rows.items()}

    def _add(self, table: Table, value: int) -> int:
        self.put(table, number := self.made[table], value)
        self.put("made", table, number + 1)
        return number


def label_of(key: Key) -> str:
    """A row's key as text, which JSON needs."""
    return f"{key[0]}{key[1]}"


def key_of(label: str) -> Key:
    return int(label[0]), label[1:]
