"""Each block's local input under a patch. Ids and homes last, so a change stays local."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from msgspec import structs

from fairmesh.planning.blocks import cut_tables, seen_parties
from fairmesh.planning.deployment import Deployment
from fairmesh.planning.placement import pinning_host
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance
from fairmesh.problem.program import with_limits
from fairmesh.problem.table import Table
from fairmesh.running.supervisor import Assignments
from fairmesh.serving.registry import IdTable, Registry
from fairmesh_protocol.algorithms.per_agent import PerAgent
from fairmesh_protocol.arrays import NO_INTS, Ints, Ragged, among, look_up, pair_keys
from fairmesh_protocol.block import Block, Names, Rows
from fairmesh_protocol.holdings import LocalInput
from fairmesh_protocol.wire import encode


class InputTracker(Assignments):
    def __init__(self, deployment: Deployment, registry: Registry, has_callback: bool) -> None:
        """A callback needs the agents' names, and must hear of those that leave."""
        super().__init__({}, registry.workers, registry.sites)
        self.registry, self.parties, self._has_callback = registry, IdTable(), has_callback
        self._layout, self._algorithm = deployment.layout, deployment.algorithm
        self._named = has_callback or isinstance(self._algorithm, PerAgent)

    def revise(
        self, instance: Instance, revision: int, down: Collection[int]
    ) -> tuple[list[int], list[int]]:
        """The blocks whose inputs have changed, and those that have no agent left."""
        registry, gains = self.registry, seen_parties(instance, self._algorithm)
        if self._has_callback:
            registry.note_leavers(instance.agents)
        else:
            registry.leavers = {}
        first_new = registry.resources.given
        returning = set(chain.from_iterable(registry.stopped.values()))
        registry.stopped = _resources_of_stopped(instance)
        registry.agents = registry.agents.renewed(instance.agents)
        registry.resources = registry.resources.renewed(instance.program.resources.names)
        # An agent that was stopped may still use its old value. So a resource that comes back is
        # not founded with even shares: a recount shares it out, once every member has answered.
        ids = registry.resources.by_name
        new = [i for name, i in ids.items() if i >= first_new and name not in returning]
        founded = np.array(new, np.int64)
        parties: Sequence[object] = gains.names
        if self._algorithm.oblivious:
            served = [instance.agents[v] for v in gains.members.items.tolist()]
            parties = list(zip(gains.names, served, strict=True))
        self.parties = self.parties.renewed(parties)
        homes = self._place_newcomers(instance, down)
        before, inputs, changed = self.inputs, {}, []
        for block in self._cut(instance, gains, revision, homes):
            rows = block.resources
            slots = pair_keys(rows.ids[rows.members.row_of], rows.members.items)
            joined = look_up(slots, registry.slots, registry.joined, 0)
            if (local := before.get(block.id)) is None or not _same(local, block, joined):
                local = LocalInput(revision, block, joined, rows.ids[among(rows.ids, founded)])
                changed.append(block.id)
            inputs[block.id] = local
        self.inputs = inputs
        return changed, sorted(before.keys() - self.inputs.keys())

    def forget_founding(self) -> None:
        """Whatever even shares were handed out at a resource's founding may have moved since."""
        self.inputs = {
            b: structs.replace(local, founded=NO_INTS) for b, local in self.inputs.items()
        }

    def release(self, needed: Collection[int] = ()) -> list[int]:
        """Forget the blocks that have left. Returns the workers that have nothing more to do."""
        for block in self.workers.keys() - self.inputs.keys():
            del self.workers[block]
        idle = sorted(self.sites.keys() - {*self.workers.values(), *needed})
        for worker in idle:
            del self.sites[worker]
        return idle

    def _place_newcomers(self, instance: Instance, down: Collection[int]) -> Ints:
        """Each joins its neighbours, or else any block, on the host that pins it if one does."""
        homes = np.array([self.registry.homes.get(agent, -1) for agent in instance.agents])
        if newcomers := np.flatnonzero(homes < 0).tolist():
            graph = Hypergraph(instance, self._algorithm.oblivious)
            members = instance.resources.members
            rows_of = Ragged.from_pairs(members.items, members.row_of, graph.size)
        for agent in newcomers:
            edges = graph.memberships[[agent]].indices
            resources = [instance.resources.names[i] for i in rows_of[agent]]
            site = pinning_host(self._layout.hosts, instance.agents[agent], resources)
            near = Counter(homes[graph.edges[edges].indices].tolist()).most_common()
            options = chain((home for home, _ in near if home >= 0), self.workers)
            fitting = (b for b in options if b not in down and site in (None, self._site_of(b)))
            homes[agent] = self._block_beside(next(fitting, None), site or 0)
        self.registry.homes = dict(zip(instance.agents, homes.tolist(), strict=True))
        return homes

    def _block_beside(self, beside: int | None, fallback_site: int) -> int:
        if self._layout.mode == "workers" and beside is not None:
            return beside
        if self._layout.mode == "processes" or beside is None:
            site = fallback_site if beside is None else self._site_of(beside)
            return self.registry.new_block(self.registry.new_worker(site))
        return self.registry.new_block(self.workers[beside])

    def _site_of(self, block: int) -> int:
        return self.sites[self.workers[block]]

    def _cut(self, instance: Instance, gains: Table, revision: int, homes: Ints) -> list[Block]:
        """Cut with everything in order of id, and then put the ids in place of the ranks."""
        agent_ids, ranks = self.registry.agents.ascending, self.registry.agents.order.argsort()
        uses = _reordered(instance.program.resources, self.registry.resources.order, ranks)
        members = uses.members
        slots = pair_keys(
            self.registry.resources.ascending[members.row_of], agent_ids[members.items]
        )
        self.registry.joined = look_up(slots, self.registry.slots, self.registry.joined, revision)
        self.registry.slots = slots
        block_ids, homes = np.unique(homes[self.registry.agents.order], return_inverse=True)
        names = (
            [instance.agents[v] for v in self.registry.agents.order.tolist()] if self._named else ()
        )
        blocks = cut_tables(
            names, uses, _reordered(gains, self.parties.order, ranks), homes, self._named
        )

        def relabelled(rows: Rows, ids: IdTable) -> Rows:
            members = Ragged(rows.members.starts, agent_ids[rows.members.items])
            return Rows(ids.ascending[rows.ids], members, block_ids[rows.homes], rows.coefficients)

        def renamed(names: Names) -> Names:
            agents = {int(agent_ids[v]): name for v, name in names.agents.items()}
            return structs.replace(names, agents=agents)

        return [
            Block(
                int(block_ids[block.id]),
                agent_ids[block.agents],
                relabelled(block.resources, self.registry.resources),
                relabelled(block.parties, self.parties),
                block.names and renamed(block.names),
            )
            for block in blocks
        ]


def _resources_of_stopped(instance: Instance) -> dict[str, list[str]]:
    found, stopped = defaultdict(list), instance.program.stopped
    if stopped.any():
        table = with_limits(instance.resources, instance.parties)
        rows, agents = table.members.row_of, table.members.items
        for slot in np.flatnonzero(stopped[agents]).tolist():
            found[instance.agents[agents[slot]]].append(table.names[rows[slot]])
    return dict(found)


def _reordered(table: Table, rows: Ints, ranks: Ints) -> Table:
    table = table.take(rows)
    members = ranks[table.members.items]
    order = pair_keys(table.members.row_of, members).argsort(kind="stable")
    sorted_members = Ragged(table.members.starts, members[order])
    return replace(table, members=sorted_members, coefficients=table.coefficients[order])


def _same(local: LocalInput, block: Block, joined: Ints) -> bool:
    return encode([local.block, local.joined]) == encode([block, joined])
