"""Dealing agents out to hosts and workers, so that they have equal work and share few rows."""

import fnmatch
from bisect import bisect_left
from collections.abc import Sequence
from itertools import product

import numpy as np

from fairmesh.errors import InputError, quote
from fairmesh.planning.ordering import orders
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance
from fairmesh.remote.hosts import Host
from fairmesh.result import Placement
from fairmesh_protocol.arrays import Ints, Mask, Ragged, distinct

FREE = -1  # The pin of an agent that may go in any part.
AGENT_COST = 2  # The work that an agent makes beside its coefficients, in coefficients.
GROUPS_PER_PART = 4  # A party is kept whole only if a part has room for so many like it.


def partition(
    graph: Hypergraph, weights: Sequence[int], pins: Ints | None = None, among: Ints | None = None
) -> Ints:
    """The part of each agent, or each of those `among`. Parts get work as their weights say."""
    agents = np.arange(graph.size) if among is None else among
    if len(weights) == 1:
        return np.zeros(len(agents), np.int64)
    pins = np.full(len(agents), FREE) if pins is None else pins
    tables = [table.members for table in graph.tables]
    costs = AGENT_COST + sum(np.bincount(rows.items, minlength=graph.size) for rows in tables)
    costs = np.asarray(costs)[agents]
    if len(agents) < graph.size:
        tables = [_restricted(rows, agents, graph.size) for rows in tables]
    rows = Ragged.from_sizes(
        np.concatenate([t.sizes for t in tables]), np.concatenate([t.items for t in tables])
    )
    groups = np.arange(len(agents))
    if len(tables) > 1:
        groups = _group_by_party(tables[1], costs, pins, len(weights))
    if (count := int(groups.max()) + 1) < len(agents):
        rows = _contracted(rows, groups)
    group_pins = np.full(count, FREE)
    group_pins[groups] = pins
    group_costs = np.bincount(groups, costs).astype(np.int64)
    return _halve(_without_lone(rows), group_costs, group_pins, weights, 0)[groups]


def _group_by_party(parties: Ragged, costs: Ints, pins: Ints, part_count: int) -> Ints:
    """Each agent's group. A small party is one, if its agents are free and serve no other."""
    tied = (np.bincount(parties.items, minlength=len(costs)) > 1) | (pins != FREE)
    room = GROUPS_PER_PART * part_count
    whole = (
        (_counts(parties, tied[parties.items]) == 0)
        & (parties.sums(costs[parties.items]) * room <= costs.sum())
        & (parties.sizes * room <= len(costs))
    )
    kept, leaders = parties.take(np.flatnonzero(whole)), np.arange(len(costs))
    leaders[kept.items] = kept.items[kept.starts[kept.row_of]]
    groups: Ints = (leaders == np.arange(len(costs))).cumsum()[leaders] - 1
    return groups


def _halve(rows: Ragged, costs: Ints, pins: Ints, weights: Sequence[int], first: int) -> Ints:
    """Cut the best order in two, and then each half along its own. Parts count from `first`."""
    if len(weights) == 1 or (pins != FREE).all():
        return np.where(pins == FREE, first, pins)
    half = len(weights) // 2
    left, right = (pins != FREE) & (pins < first + half), pins >= first + half
    fair_cost = costs.sum() * sum(weights[:half]) / max(sum(weights), 1)
    # However the costs lie, leave a vertex for each part that should have any.
    fewest, fewest_right = np.count_nonzero(weights[:half]), np.count_nonzero(weights[half:])

    def cut(order: Ints) -> Mask:
        fair = (costs[order].cumsum() - costs[order] / 2).searchsorted(fair_cost)
        place = max(min(max(fair, fewest), len(order) - fewest_right), left.sum())
        on_right = np.ones(len(order), np.bool_)
        on_right[order[: min(place, len(order) - right.sum())]] = False
        return on_right

    def rows_cut(on_right: Mask) -> int:
        return int(np.count_nonzero(_counts(rows, on_right[rows.items]) % rows.sizes))

    on_right = min(map(cut, orders(rows, left, right)), key=rows_cut)
    parts = np.empty(len(costs), np.int64)
    for side, theirs, start in (
        (~on_right, weights[:half], first),
        (on_right, weights[half:], first + half),
    ):
        some = np.flatnonzero(side)
        inside = _restricted(rows, some, len(costs)) if len(theirs) > 1 else rows
        parts[some] = _halve(inside, costs[some], pins[some], theirs, start)
    return parts


def _contracted(rows: Ragged, groups: Ints) -> Ragged:
    """The rows as they join groups. A repeat does no harm, so only those side by side go."""
    items = groups[rows.items]
    new = np.ones(len(items), np.bool_)
    new[1:] = items[1:] != items[:-1]
    new[rows.starts[:-1]] = True
    return Ragged.from_sizes(_counts(rows, new), items[new])


def _counts(rows: Ragged, chosen: Mask) -> Ints:
    counts: Ints = np.add.reduceat(chosen, rows.starts[:-1], dtype=np.int64)
    return counts


def _restricted(rows: Ragged, some: Ints, count: int) -> Ragged:
    """The rows as they join some of the vertices, which are numbered anew."""
    numbers = np.full(count, -1)
    numbers[some] = np.arange(len(some))
    items = numbers[rows.items]
    inside = items >= 0
    return _without_lone(Ragged.from_sizes(_counts(rows, inside), items[inside]))


def _without_lone(rows: Ragged) -> Ragged:
    joining = rows.sizes > 1
    return Ragged.from_sizes(rows.sizes[joining], rows.items[joining.repeat(rows.sizes)])


def place(instance: Instance, graph: Hypergraph, hosts: Sequence[Host]) -> tuple[list[Host], Ints]:
    """The hosts that get any agent, and for each agent the index of its host among those."""
    weights = [1 if host.slots is None else host.slots for host in hosts]
    parts = partition(graph, weights, _find_pins(instance, hosts))
    used = distinct(parts)
    return [hosts[part] for part in used.tolist()], used.searchsorted(parts)


def pinning_host(hosts: Sequence[Host], agent: str, resources: Sequence[str]) -> int | None:
    """The first of the hosts that pins a newcomer, by its name or by one of its resources."""
    for number, host in enumerate(hosts):
        pairs = (*product([agent], host.agents), *product(resources, host.resources))
        if any(name == pattern or fnmatch.fnmatchcase(name, pattern) for name, pattern in pairs):
            return number
    return None


def _find_pins(instance: Instance, hosts: Sequence[Host]) -> Ints:
    pins = np.full(len(instance.agents), FREE)
    resources = instance.resources
    for number, host in enumerate(hosts):
        named = _matching(host, "agent", host.agents, instance.agents)
        users = resources.members.take(_matching(host, "resource", host.resources, resources.names))
        agents = distinct(np.concatenate([named, users.items]))
        for agent in agents[pins[agents] != FREE]:
            raise InputError(
                f"agent {quote(instance.agents[agent])} is pinned to both "
                f"{quote(hosts[pins[agent]].name)} and {quote(host.name)}. Keep one of the pins."
            )
        pins[agents] = number
    return pins


def _matching(host: Host, kind: str, patterns: Sequence[str], names: Sequence[str]) -> Ints:
    """A pattern that is itself a name stands for that name alone."""
    found = []
    for pattern in patterns:
        place = bisect_left(names, pattern)
        exact = names[place : place + 1] == (pattern,)
        if not (matches := [pattern] if exact else fnmatch.filter(names, pattern)):
            raise InputError(
                f"host {quote(host.name)} pins {quote(pattern)}, and the instance has no such "
                f"{kind}. Correct the name."
            )
        found += [bisect_left(names, name) for name in matches]
    return np.array(found, np.int64)


def describe_placement(instance: Instance, names: Sequence[str], sites: Ints) -> Placement:
    agents = Ragged.from_pairs(sites, np.arange(len(sites)), len(names))
    cut_rows = []
    for members in (instance.resources.members, instance.parties.members):
        spans = Ragged.from_pairs(members.row_of, sites[members.items], len(members))
        cut_rows.append(members.take(np.flatnonzero(spans.sizes > 1)))
    return Placement(
        hosts={
            name: tuple(instance.agents[v] for v in agents[site].tolist())
            for site, name in enumerate(names)
        },
        cut_resources=len(cut_rows[0]),
        cut_parties=len(cut_rows[1]),
        border_agents=len(distinct(np.concatenate([rows.items for rows in cut_rows]))),
    )
