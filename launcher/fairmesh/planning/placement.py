"""Dealing agents out to hosts and workers, so that few values have to cross between them."""

import fnmatch
from bisect import bisect_left
from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.sparse import block_array, csr_array

from fairmesh.errors import InputError, quote
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.problem.instance import Instance
from fairmesh.remote.hosts import Host
from fairmesh.result import Placement
from fairmesh_protocol.arrays import Floats, Ints, Mask, Ragged, distinct

FREE = -1  # The pin of an agent that may go in any part.


def partition(
    graph: Hypergraph, weights: Sequence[int], pins: Ints | None = None, among: Ints | None = None
) -> Ints:
    """The part of each agent, or each of those `among`. Parts are as large as their weights say.

    The agents are halved along a reverse Cuthill–McKee order, and then each half along its own.
    """
    agents = np.arange(graph.size) if among is None else among
    pins = np.full(len(agents), FREE) if pins is None else pins
    parts = np.empty(len(agents), np.int64)
    pending = [(np.arange(len(agents)), 0, len(weights))]
    while pending:
        some, first, end = pending.pop()
        if end - first == 1 or (pins[some] != FREE).all():
            parts[some] = np.where(pins[some] == FREE, first, pins[some])
            continue
        middle = (first + end) // 2
        left, right = (pins[some] != FREE) & (pins[some] < middle), pins[some] >= middle
        order = _linear_order(graph.memberships[agents[some]], left, right)
        fair_cut = len(some) * sum(weights[first:middle]) // max(sum(weights[first:end]), 1)
        cut = min(max(fair_cut, int(left.sum())), len(some) - int(right.sum()))
        pending += [(some[order[:cut]], first, middle), (some[order[cut:]], middle, end)]
    return parts


def _linear_order(memberships: "csr_array[np.int32]", left: Mask, right: Mask) -> Ints:
    """An order that keeps neighbours close, with pinned agents and those near them at its ends."""
    from scipy.sparse.csgraph import dijkstra, reverse_cuthill_mckee  # Slow to import.

    count = len(left)
    edges = np.flatnonzero(np.bincount(memberships.indices))
    if len(edges) < memberships.shape[1]:
        memberships = memberships[:, edges]
    incidence = csr_array(block_array([[None, memberships], [csr_array(memberships.T), None]]))
    vertices = reverse_cuthill_mckee(incidence, symmetric_mode=True)
    order = vertices[vertices < count].astype(np.int64)
    if not (left.any() or right.any()):
        return order

    def hops_from(pinned: Mask) -> Floats:
        if not pinned.any():
            return np.zeros(count)
        hops = dijkstra(incidence, indices=np.flatnonzero(pinned), unweighted=True, min_only=True)
        return np.minimum(hops[:count], 2 * count)

    lean_right = hops_from(left) - hops_from(right)
    lean_right[left], lean_right[right] = -np.inf, np.inf
    return order[lean_right[order].argsort(kind="stable")]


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
