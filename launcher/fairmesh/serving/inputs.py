"""Who is where in a service. Ids and homes last, so that a change stays where it is made."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from msgspec import structs

from fairmesh.planning.blocks import cut_tables, seen_parties
from fairmesh.planning.layout import Layout
from fairmesh.planning.placement import pinning_host
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance
from fairmesh.problem.table import Table
from fairmesh.serving.registry import IdTable, Registry
from fairmesh_protocol.algorithms.per_agent import PerAgent
from fairmesh_protocol.arrays import NO_INTS, Ints, Ragged, look_up, pair_keys
from fairmesh_protocol.block import Block, Names, Rows
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.recount import LocalInput
from fairmesh_protocol.wire import encode


class InputTracker:
    def __init__(
        self, layout: Layout, algorithm: Algorithm, named: bool, members: Registry
    ) -> None:
        """`named` says that there is a callback, which needs names and must hear of leavers."""
        self.mode, self._hosts, self._algorithm = layout.mode, layout.hosts, algorithm
        self._has_callback, self._named = named, named or isinstance(algorithm, PerAgent)
        self.members, self.workers, self.sites = members, members.workers, members.sites
        self.parties = IdTable()
        self.inputs: dict[int, LocalInput] = {}  # By block.

    @property
    def agents(self) -> IdTable:
        return self.members.agents

    @property
    def resources(self) -> IdTable:
        return self.members.resources

    def revise(
        self, instance: Instance, revision: int, down: Collection[int]
    ) -> tuple[list[LocalInput], list[int]]:
        """The inputs that have changed, and the blocks that have no agent left."""
        members, gains = self.members, seen_parties(instance, self._algorithm)
        if self._has_callback:
            members.note_leavers(instance.agents)
        else:
            members.leavers = {}
        first_new = members.resources.given
        members.agents = members.agents.renewed(instance.agents)
        members.resources = members.resources.renewed(instance.resources.names)
        parties: Sequence[object] = gains.names
        if self._algorithm.oblivious:
            served = [instance.agents[v] for v in gains.members.items.tolist()]
            parties = list(zip(gains.names, served, strict=True))
        self.parties = self.parties.renewed(parties)
        homes = self._house_newcomers(instance, down)
        before, inputs, changed = self.inputs, {}, []
        for block in self._cut(instance, gains, revision, homes):
            rows = block.resources
            slots = pair_keys(rows.ids[rows.members.row_of], rows.members.items)
            joined = look_up(slots, members.slots, members.joined, 0)
            if (told := before.get(block.id)) is None or not _same(told, block, joined):
                told = LocalInput(revision, block, joined, rows.ids[rows.ids >= first_new])
                changed.append(told)
            inputs[block.id] = told
        self.inputs = inputs
        return changed, sorted(before.keys() - self.inputs.keys())

    def forget_founding(self) -> None:
        """Whatever even shares were handed out at a resource's founding may have moved since."""
        self.inputs = {b: structs.replace(told, founded=NO_INTS) for b, told in self.inputs.items()}

    def peers_of(self, blocks: Iterable[int]) -> set[int]:
        inputs = filter(None, map(self.inputs.get, blocks))
        return {peer for told in inputs for peer in told.block.peers}

    def by_worker(self, blocks: Iterable[int]) -> dict[int, list[int]]:
        grouped = defaultdict(list)
        for block in sorted(blocks):
            grouped[self.workers[block]].append(block)
        return grouped

    def release(self, needed: Collection[int] = ()) -> list[int]:
        """Forget the blocks that have left. Returns the workers that have nothing more to do."""
        for block in self.workers.keys() - self.inputs.keys():
            del self.workers[block]
        idle = sorted(self.sites.keys() - {*self.workers.values(), *needed})
        for worker in idle:
            del self.sites[worker]
        return idle

    def _house_newcomers(self, instance: Instance, down: Collection[int]) -> Ints:
        """Each joins its neighbours, or else any block, on the host that pins it if one does."""
        homes = np.array([self.members.homes.get(agent, -1) for agent in instance.agents])
        if newcomers := np.flatnonzero(homes < 0).tolist():
            graph = Hypergraph(instance, self._algorithm.oblivious)
        for agent in newcomers:
            edges = graph.memberships[[agent]].indices
            resources = [
                instance.resources.names[i] for i in edges[edges < len(self.resources.ids)]
            ]
            site = pinning_host(self._hosts, instance.agents[agent], resources)
            near = Counter(homes[graph.edges[edges].indices].tolist()).most_common()
            options = chain((home for home, _ in near if home >= 0), self.workers)
            fitting = (b for b in options if b not in down and site in (None, self._site_of(b)))
            homes[agent] = self._house(next(fitting, None), site or 0)
        self.members.homes = dict(zip(instance.agents, homes.tolist(), strict=True))
        return homes

    def _house(self, beside: int | None, fallback_site: int) -> int:
        if self.mode == "workers" and beside is not None:
            return beside
        if self.mode == "processes" or beside is None:
            site = fallback_site if beside is None else self._site_of(beside)
            return self.members.new_block(self.members.new_worker(site))
        return self.members.new_block(self.workers[beside])

    def _site_of(self, block: int) -> int:
        return self.sites[self.workers[block]]

    def _cut(self, instance: Instance, gains: Table, revision: int, homes: Ints) -> list[Block]:
        """Cut with everything in order of id, and then put the ids in place of the ranks."""
        agent_ids, ranks = self.agents.ascending, self.agents.order.argsort()
        uses = _reordered(instance.resources, self.resources.order, ranks)
        members = uses.members
        slots = pair_keys(self.resources.ascending[members.row_of], agent_ids[members.items])
        self.members.joined = look_up(slots, self.members.slots, self.members.joined, revision)
        self.members.slots = slots
        block_ids, homes = np.unique(homes[self.agents.order], return_inverse=True)
        names = [instance.agents[v] for v in self.agents.order.tolist()] if self._named else ()
        blocks = cut_tables(
            names, uses, _reordered(gains, self.parties.order, ranks), homes, self._named
        )

        def relabelled(rows: Rows, register: IdTable) -> Rows:
            members = Ragged(rows.members.starts, agent_ids[rows.members.items])
            return Rows(
                register.ascending[rows.ids], members, block_ids[rows.homes], rows.coefficients
            )

        def renamed(names: Names) -> Names:
            agents = {int(agent_ids[v]): name for v, name in names.agents.items()}
            return structs.replace(names, agents=agents)

        return [
            Block(
                int(block_ids[block.id]),
                agent_ids[block.agents],
                relabelled(block.resources, self.resources),
                relabelled(block.parties, self.parties),
                block.names and renamed(block.names),
            )
            for block in blocks
        ]


def _reordered(table: Table, rows: Ints, ranks: Ints) -> Table:
    table = table.take(rows)
    members = ranks[table.members.items]
    order = pair_keys(table.members.row_of, members).argsort(kind="stable")
    sorted_members = Ragged(table.members.starts, members[order])
    return replace(table, members=sorted_members, coefficients=table.coefficients[order])


def _same(told: LocalInput, block: Block, joined: Ints) -> bool:
    return encode([told.block, told.joined]) == encode([block, joined])
