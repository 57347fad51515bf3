"""Who is where in a service. Ids and homes last, so that a change stays where it is made."""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import replace
from itertools import chain, count

import numpy as np
from msgspec import structs

from fairmesh.planning.blocks import cut_tables, seen_parties
from fairmesh.planning.modes import Layout
from fairmesh.planning.placement import pinning_host
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance
from fairmesh.problem.table import Table
from fairmesh_protocol.algorithms.per_agent import PerAgent
from fairmesh_protocol.arrays import NO_INTS, Ints, Ragged, among, look_up, pair_keys
from fairmesh_protocol.block import Block, Names, Rows
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.tenure import Input
from fairmesh_protocol.wire import encode


class _Register:
    """An id is never given out twice, even for the same name."""

    def __init__(self) -> None:
        self._by_name: dict[Hashable, int] = {}
        self._next = count()
        self.ids = NO_INTS  # In the instance's order.

    def renew(self, names: Sequence[Hashable]) -> None:
        known = self._by_name
        self._by_name = {name: known[name] if name in known else next(self._next) for name in names}
        self.ids = np.fromiter(self._by_name.values(), np.int64, len(names))
        self.order = self.ids.argsort()
        self.ascending = self.ids[self.order]

    def places(self, ids: Ints) -> Ints:
        """Where these are in the instance, or −1."""
        return look_up(ids, self.ascending, self.order, -1)


class Roster:
    def __init__(self, layout: Layout, algorithm: Algorithm, named: bool) -> None:
        self.mode, self._hosts, self._algorithm = layout.mode, layout.hosts, algorithm
        self._named = named or isinstance(algorithm, PerAgent)
        self.agents, self.resources, self.parties = _Register(), _Register(), _Register()
        self.inputs: dict[int, Input] = {}  # By block, as is the next.
        self.workers = {block.id: n for n, crew in enumerate(layout.workers) for block in crew}
        self.sites = {n: layout.site_of(crew[0]) for n, crew in enumerate(layout.workers)}
        self._new_blocks, self._new_workers = count(len(layout.blocks)), count(len(layout.workers))
        self._homes = np.empty(len(layout.sites), np.int64)  # By agent, in order of id.
        for block in layout.blocks:
            self._homes[block.agents] = block.id
        self._homed = np.arange(len(self._homes))
        self._slots = self._tenures = NO_INTS

    def revise(
        self, instance: Instance, revision: int, down: Collection[int]
    ) -> tuple[list[Input], list[int]]:
        """The inputs that have changed, and the blocks that have no agent left."""
        gains, old_resources = seen_parties(instance, self._algorithm), self.resources.ids
        self.agents.renew(instance.agents)
        self.resources.renew(instance.resources.names)
        if self._algorithm.oblivious:
            members = [instance.agents[v] for v in gains.members.items.tolist()]
            self.parties.renew(list(zip(gains.names, members, strict=True)))
        else:
            self.parties.renew(gains.names)
        self._house_newcomers(instance, down)
        founded = np.setdiff1d(self.resources.ids, old_resources)
        before, inputs, changed = self.inputs, {}, []
        for block in self._cut(instance, gains, revision):
            rows = block.resources
            slots = pair_keys(rows.ids[rows.members.row_of], rows.members.items)
            tenures = look_up(slots, self._slots, self._tenures, 0)
            if (told := before.get(block.id)) is None or not _same(told, block, tenures):
                told = Input(revision, block, tenures, rows.ids[among(rows.ids, founded)])
                changed.append(told)
            inputs[block.id] = told
        self.inputs = inputs
        return changed, sorted(before.keys() - self.inputs.keys())

    def peers_of(self, blocks: Iterable[int]) -> set[int]:
        inputs = filter(None, map(self.inputs.get, blocks))
        return {peer for told in inputs for peer in told.block.peers}

    def by_worker(self, blocks: Iterable[int]) -> dict[int, list[int]]:
        grouped = defaultdict(list)
        for block in sorted(blocks):
            grouped[self.workers[block]].append(block)
        return grouped

    def release(self, blocks: Collection[int]) -> list[int]:
        """Forget blocks that have left. Returns the workers that are no longer needed."""
        emptied = [self.workers.pop(block) for block in blocks]
        dismissed = emptied if self.mode == "processes" else []
        for worker in dismissed:
            del self.sites[worker]
        return dismissed

    def _house_newcomers(self, instance: Instance, down: Collection[int]) -> None:
        """Each joins its neighbours, or else any block, on the host that pins it if one does."""
        homes = look_up(self.agents.ids, self._homed, self._homes, -1)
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
        self._homed, self._homes = self.agents.ascending, homes[self.agents.order]

    def _house(self, beside: int | None, fallback_site: int) -> int:
        if self.mode == "workers" and beside is not None:
            return beside
        if self.mode == "processes" or beside is None:
            worker = next(self._new_workers)
            self.sites[worker] = fallback_site if beside is None else self._site_of(beside)
        else:
            worker = self.workers[beside]
        self.workers[block := next(self._new_blocks)] = worker
        return block

    def _site_of(self, block: int) -> int:
        return self.sites[self.workers[block]]

    def _cut(self, instance: Instance, gains: Table, revision: int) -> list[Block]:
        """Cut with everything in order of id, and then put the ids in place of the ranks."""
        agent_ids, ranks = self.agents.ascending, self.agents.order.argsort()
        uses = _reordered(instance.resources, self.resources.order, ranks)
        members = uses.members
        slots = pair_keys(self.resources.ascending[members.row_of], agent_ids[members.items])
        self._slots, self._tenures = slots, look_up(slots, self._slots, self._tenures, revision)
        block_ids, homes = np.unique(self._homes, return_inverse=True)
        names = [instance.agents[v] for v in self.agents.order.tolist()] if self._named else ()
        blocks = cut_tables(
            names, uses, _reordered(gains, self.parties.order, ranks), homes, self._named
        )

        def relabelled(rows: Rows, register: _Register) -> Rows:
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


def _same(told: Input, block: Block, tenures: Ints) -> bool:
    return encode([told.block, told.tenures]) == encode([block, tenures])
