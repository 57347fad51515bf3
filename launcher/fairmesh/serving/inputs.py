"""What each block must be told of a patch. The work is in proportion to the rows it touches."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from itertools import chain
from typing import NamedTuple

from fairmesh.planning.deployment import Deployment
from fairmesh.planning.placement import pinning_host
from fairmesh.problem.table import PARTIES, RESOURCES
from fairmesh.reading.documents import collector_paused
from fairmesh.running.supervisor import Assignments
from fairmesh.serving.departures import Departures
from fairmesh.serving.document import RowKey
from fairmesh.serving.patches import Revision
from fairmesh.serving.registry import Registry, label_of
from fairmesh_protocol.service.rows import LIMIT, PARTY, RESOURCE, Key, Row, Update

KINDS = {RESOURCES.rows: (RESOURCE,), PARTIES.rows: (LIMIT, PARTY)}
# A row cannot be recounted while its blocks keep changing. So once this many blocks have left with
# no calm between, newcomers join the blocks that there are.
BLOCKS_LEFT_MAX = 4


class Content(NamedTuple):
    scale: float = 0.0
    coefficients: Mapping[str, float] = {}  # Empty if there is no such row.


class InputTracker(Assignments):
    def __init__(
        self, deployment: Deployment, registry: Registry, first: Revision, has_callback: bool
    ) -> None:
        """A callback must hear of the agents that leave."""
        super().__init__({}, registry.workers, registry.sites)
        self.registry, self.revision, self.departures = registry, first, Departures()
        self.founding = True  # Whether no one has had a share of the first revision's rows.
        self.agents: dict[int, set[str]] = defaultdict(set)  # By block.
        self.emptied: set[int] = set()  # Blocks that may have no agent left.
        # By block: the rows that it has yet to be told of, and whether each is founded.
        self.untold: dict[int, dict[Key, bool]] = defaultdict(dict)
        self._late: dict[int, set[Key]] = defaultdict(set)  # Those that have changed again since.
        self._layout, self._oblivious = deployment.layout, deployment.algorithm.oblivious
        self._has_callback = has_callback
        self._block_counts = Counter(self.workers.values())  # By worker.
        self._blocks_left = 0  # Since the last calm.
        with collector_paused():
            self._catch_up()

    def note_calm(self) -> None:
        """Every epoch has ended."""
        self._blocks_left = 0

    def revise(self, revision: Revision, down: Collection[int]) -> None:
        """It must be the next."""
        before, self.revision = self.revision, revision
        pairs = {
            key: (content(before, key), content(revision, key)) for key in _keys(revision.touched)
        }
        changed = {key: (old, new) for key, (old, new) in pairs.items() if old != new}
        self._place((v for _, new in changed.values() for v in new.coefficients), down)
        for key, (old, new) in changed.items():
            # Blocks share out a new row by what they use, which takes a word from each of them.
            is_new = not (old.coefficients or self.departures.leavers(key))
            founded = is_new and any(self.registry.homes[v] in down for v in new.coefficients)
            self._regroup(key, new.coefficients)
            self._tell(key, chain(old.coefficients, new.coefficients), founded)
        for agent in sorted({v for old, _ in changed.values() for v in old.coefficients}):
            if not revision.rows_of(agent):
                self._remove(agent)

    def end_departures(self, agents: Iterable[str]) -> None:
        rows: set[Key] = set()
        for agent in agents:
            if (block := self.departures.pending[agent].block) in self.workers:
                self.emptied.add(block)
            rows |= self.departures.end(agent)
        for key in sorted(rows):
            self._tell(key, content(self.revision, key).coefficients, founded=False)

    def first_update(self, block: int, founded: bool) -> Update:
        self.untold.pop(block, None)
        self._late.pop(block, None)
        self.peers[block] = set()
        with collector_paused():
            keys = _keys(
                {key for agent in self.agents[block] for key in self.revision.rows_of(agent)}
            )
            rows = [row for row in self._rows(block, keys) if row.members]
        return Update(block, self.revision.number, rows, founded)

    def next_update(self, block: int) -> Update:
        untold = self.untold.pop(block)
        founded = [key for key, is_founded in untold.items() if is_founded]
        late = sorted(self._late.pop(block, ()))
        return Update(block, self.revision.number, self._rows(block, untold), founded, late)

    def take_deserted(self) -> list[int]:
        """The blocks that have no agent, and none that is still leaving."""
        leaving = {departure.block for departure in self.departures.pending.values()}
        emptied, self.emptied = self.emptied, set()
        return sorted(block for block in emptied - leaving if not self.agents[block])

    def remove_block(self, block: int) -> None:
        self._block_counts[self.workers[block]] -= 1
        self._blocks_left += 1
        self.registry.put("workers", block, None)
        for facts in (self.agents, self.untold, self._late, self.peers):
            facts.pop(block, None)

    def remove_worker(self, worker: int) -> bool:
        """Unless it still has a block."""
        if idle := worker in self.sites and not self._block_counts[worker]:
            del self._block_counts[worker]
            self.registry.put("sites", worker, None)
        return idle

    def _catch_up(self) -> None:
        """The registry may be new, or some revisions behind."""
        registry, revision = self.registry, self.revision
        names = {*revision.instance.agents}
        registry.leavers = registry.leavers_without(names) if self._has_callback else {}
        for agent, leaver in registry.leavers.items():
            self.departures.add(agent, None, revision.number, leaver.rows)
        registry.homes = {agent: home for agent, home in registry.homes.items() if agent in names}
        for agent, home in registry.homes.items():
            self.agents[home].add(agent)
        self._place(names, ())
        keys = _keys((section, name) for section in KINDS for name in revision.names(section))
        before, registry.members = registry.members, {}
        for key in keys:
            if key[0] != PARTY and (members := content(revision, key).coefficients):
                joined = before.get(label := label_of(key), {})
                registry.members[label] = {v: joined.get(v, revision.number) for v in members}
        self.emptied = set(self.workers)
        for block in self.take_deserted():
            self.remove_block(block)
        for worker in list(self.sites):
            self.remove_worker(worker)

    def _regroup(self, key: Key, members: Collection[str]) -> None:
        registry, number = self.registry, self.revision.number
        before = registry.members.get(label := label_of(key), {})
        if key[0] != PARTY and before.keys() != {*members}:
            registry.put("members", label, {v: before.get(v, number) for v in members} or None)
            for agent in sorted(before.keys() - members):
                self.departures.add(agent, registry.homes[agent], number, [key])

    def _tell(self, key: Key, agents: Iterable[str], founded: bool) -> None:
        """A row that changes again is no longer founded, since others may have acted on it."""
        for block in {self.registry.homes[agent] for agent in agents}:
            if is_late := key in self.untold[block]:
                self._late[block].add(key)
            self.untold[block][key] = founded and not is_late

    def _remove(self, agent: str) -> None:
        registry, block = self.registry, self.registry.homes[agent]
        self.departures.add(agent, block, self.revision.number, ())
        if self._has_callback:
            registry.put(
                "leavers", agent, registry.leaver(agent, self.departures.pending[agent].rows)
            )
        registry.put("homes", agent, None)
        self.agents[block].remove(agent)

    def _rows(self, block: int, keys: Iterable[Key]) -> list[Row]:
        registry, rows, peers = self.registry, [], self.peers[block]
        for key in sorted(keys):
            scale, coefficients = content(self.revision, key)
            linking = key[0] != PARTY or not self._oblivious
            members = tuple(
                sorted(v for v in coefficients if linking or registry.homes[v] == block)
            )
            homes = tuple(map(registry.homes.__getitem__, members))
            if block not in homes:
                rows.append(Row(*key))
                continue
            own = tuple(
                coefficients[v] * (at == block) for v, at in zip(members, homes, strict=True)
            )
            since = registry.members.get(label_of(key), {})
            joined = tuple(since.get(agent, 0) for agent in members)
            rows.append(Row(*key, scale, members, homes, own, joined, self.departures.leavers(key)))
            peers.update(homes)
        peers.discard(block)
        return rows

    def _place(self, agents: Iterable[str], down: Collection[int]) -> None:
        registry = self.registry
        for agent in sorted({agent for agent in agents if agent not in registry.homes}):
            # A name that comes back is a new agent, whose first value of 0 retires the old one.
            block = departure.block if (departure := self.departures.pending.get(agent)) else None
            if block is None or block in down or block not in self.workers:
                block = self._home_for(agent, down)
            if agent in registry.leavers:
                registry.put("leavers", agent, None)
            registry.put("homes", agent, block)
            self.agents[block].add(agent)

    def _home_for(self, agent: str, down: Collection[int]) -> int:
        """It joins its neighbours, or else any block, on the host that pins it if one does."""
        keys, homes = sorted(_keys(self.revision.rows_of(agent))), self.registry.homes
        site = pinning_host(self._layout.hosts, agent, [n for kind, n in keys if kind == RESOURCE])
        linking = (key for key in keys if key[0] != PARTY or not self._oblivious)
        near = (v for key in linking for v in content(self.revision, key).coefficients)
        counts = Counter(sorted(homes[v] for v in near if v in homes)).most_common()
        options = chain((home for home, _ in counts), self.workers)
        fitting = (b for b in options if b not in down and site in (None, self._site_of(b)))
        beside = next(fitting, None)
        shares_a_block = self._layout.mode == "workers" or self._blocks_left >= BLOCKS_LEFT_MAX
        if beside is not None and shares_a_block:
            return beside
        if beside is None or self._layout.mode == "processes":
            worker = self.registry.new_worker(
                (site or 0) if beside is None else self._site_of(beside)
            )
        else:
            worker = self.workers[beside]
        self._block_counts[worker] += 1
        return self.registry.new_block(worker)

    def _site_of(self, block: int) -> int:
        return self.sites[self.workers[block]]


def content(revision: Revision, key: Key) -> Content:
    kind, name = key
    row = revision.row(RESOURCES.rows if kind == RESOURCE else PARTIES.rows, name)
    scale = row and (row.limit if kind == LIMIT else row.scale)
    return Content() if row is None or scale is None else Content(scale, row.agents)


def _keys(rows: Iterable[RowKey]) -> list[Key]:
    return [(kind, name) for section, name in rows for kind in KINDS[section]]
