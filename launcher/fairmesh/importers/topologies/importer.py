"""Fair bandwidth allocation: an agent is the traffic of one demand on one of its paths."""

import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import chain, combinations, permutations
from random import Random
from typing import Any

import networkx as nx
import numpy as np

from fairmesh.errors import (
    InputError,
    assume,
    errors_in,
    quote,
    quote_some,
    require_count,
    suggest,
    warn_left_out,
)
from fairmesh.files import PathLike
from fairmesh.importers.topologies.capacities import fill_capacities
from fairmesh.importers.topologies.formats import read_demands, read_topology
from fairmesh.importers.topologies.paths import PATHS_MAX, Hop, PathFinder
from fairmesh.importers.topologies.topology import Demand, NetworkLink, Topology
from fairmesh.importers.topologies.units import read_rate
from fairmesh.problem.instance import Instance, from_parsed
from fairmesh.problem.network_map import NetworkMap
from fairmesh.problem.parsed_rows import AgentNumbers, ParsedRows
from fairmesh.problem.table import PARTIES, RESOURCES
from fairmesh.progress import Progress, silent
from fairmesh.reading.documents import collector_paused, require_positive
from fairmesh.reading.names import Namer, skeleton, warn_of_lookalikes
from fairmesh.reading.text import read_text
from fairmesh_protocol.arrays import pair_keys, tally

PAIRS_MAX = 2_000  # The most demands that are made up, where none are given.

Routes = Mapping[str, Sequence[int]]  # Each agent's hops.


def network(
    path: PathLike,
    *,
    demands: PathLike | None = None,
    paths: int | None = None,
    capacity: float | str | None = None,
    duplex: bool = False,
    directed: bool = False,
    limit_to_demand: bool = False,
    equal_weights: bool = False,
    progress: Progress = silent,
) -> Instance:
    """ω is the multiple of every demand that can be carried at once.

    With `limit_to_demand`, no party gets more than its traffic. With `equal_weights`, each has a
    demand of 1, so that ω is a rate.
    """
    if paths is not None:
        require_count("the number of paths", paths, 1, PATHS_MAX)
    given = None
    if capacity is not None:
        with errors_in("the capacity"):
            given = read_rate(capacity.strip()) if isinstance(capacity, str) else (capacity, None)
        require_positive("the capacity", given[0])
    with errors_in(path):
        topology = read_topology(read_text(path))
        warn_of_lookalikes("nodes", topology.nodes)
        _resolve_ends([*topology.links, *topology.demands], topology)
    if demands is not None:
        with errors_in(demands):
            topology.demands = read_demands(read_text(demands), topology)
            _resolve_ends(topology.demands, topology)
    with errors_in(path), collector_paused():
        _set_directions(topology.links, directed, duplex)
        namer = Namer()
        for link in topology.links:
            link.name = namer(link.name or " - ".join(link.key))
        fill_capacities(topology, given)
        _drop_useless_links(topology)
        topology.demands = topology.demands or _default_demands(topology.links)
        finder = PathFinder(topology, paths, duplex)
        instance = _assemble(topology, finder, limit_to_demand, equal_weights, progress)
    measure = "rate for" if equal_weights else "multiple of"
    assume(f"ω is the {measure} every demand that the network can carry at once.")
    if limit_to_demand:
        most = "the least traffic" if equal_weights else "1"
        assume(f"No demand gets more than its traffic, so ω is at most {most}.")
    return instance


def _resolve_ends(items: Sequence[NetworkLink | Demand], topology: Topology) -> None:
    """Point each end at a node, forgiving differences of case and of look-alike characters."""
    alike, in_any_case = defaultdict(list), defaultdict(list)
    for node in topology.nodes:
        alike[skeleton(node.casefold())].append(node)
        in_any_case[node.casefold()].append(node)

    @cache
    def resolve(node: str) -> str:
        if node in topology.nodes:
            return node
        found = in_any_case[node.casefold()] or alike[skeleton(node.casefold())]
        if len(found) != 1:
            remedy = suggest(node, topology.nodes)
            raise InputError(f"the network has no node {quote(node)}. {remedy}")
        if found[0].casefold() != node.casefold():
            warnings.warn(f"{quote(node)} is taken to be the node {quote(found[0])}.", stacklevel=1)
        return found[0]

    for item in items:
        item.ends = resolve(item.ends[0]), resolve(item.ends[1])


def _set_directions(links: Sequence[NetworkLink], directed: bool, duplex: bool) -> None:
    for link in links:
        link.directed |= directed
    two_way = {link.ends for link in links if not link.directed and len(set(link.ends)) == 2}
    both_ways = sorted(
        " - ".join(ends) for ends in two_way if ends < ends[::-1] and ends[::-1] in two_way
    )
    if 2 * len(both_ways) > len(two_way) - len(both_ways):
        warnings.warn(
            f"the file seems to list each direction of a link, as for {quote_some(both_ways)}, and "
            "their capacities were added up. If each goes one way only, add --directed.",
            stacklevel=1,
        )
    elif both_ways:
        assume(
            f"{quote_some(both_ways)} is listed both ways, but is not one-way without --directed."
        )
    if any(link.directed for link in links):
        unaffected = ", with or without --duplex" if duplex else ""
        assume(f"A directed link carries traffic only from its source to its target{unaffected}.")
    if two_way and duplex:
        assume("A link has its capacity in each direction.")
    elif two_way:
        assume("A link is shared by both directions, unless you add --duplex.")


def _drop_useless_links(topology: Topology) -> None:
    useless = [x.name for x in topology.links if not x.capacity or x.ends[0] == x.ends[1]]
    warn_left_out("links that loop or have capacity 0", useless)
    topology.links = [x for x in topology.links if x.capacity and x.ends[0] != x.ends[1]]


def _default_demands(links: Sequence[NetworkLink]) -> list[Demand]:
    directed = any(link.directed for link in links)
    components = sorted(map(sorted, nx.connected_components(nx.Graph(link.ends for link in links))))
    pair_up = permutations if directed else combinations
    counts = [len(part) * (len(part) - 1) // (1 if directed else 2) for part in components]
    if sum(counts) <= PAIRS_MAX:
        assume("No demands are given, so there is a demand of 1 for each pair of connected nodes.")
        return [Demand("", (a, b), 1) for part in components for a, b in pair_up(part, 2)]
    assume(
        f"No demands are given, so {PAIRS_MAX:,} pairs of nodes, drawn by a fixed seed, demand 1."
    )
    random, pairs = Random(0), set[tuple[str, str]]()
    while len(pairs) < PAIRS_MAX:
        one, other = random.sample(random.choices(components, counts)[0], 2)
        pairs.add((one, other) if directed or one < other else (other, one))
    return [Demand("", pair, 1) for pair in sorted(pairs)]


def _assemble(
    topology: Topology, finder: PathFinder, limited: bool, equal: bool, progress: Progress
) -> Instance:
    parties: dict[str, dict[str, Any]] = {}
    routes: dict[str, Sequence[int]] = {}  # By agent.
    demands, empty, unreachable = topology.demands, [], []
    name_party, name_agent = Namer(), Namer()
    for done, demand in enumerate(demands):
        progress("Finding paths", done / len(demands))
        party = name_party(demand.name or " > ".join(demand.ends))
        if not demand.amount or demand.ends[0] == demand.ends[1]:
            empty.append(party)
            continue
        agents = {}
        for path, hops in finder.paths(demand):
            agent = name_agent(f"{party} {path}")
            agents[agent], routes[agent] = 1.0, hops
        if agents:
            parties[party] = {"demand": 1 if equal else demand.amount, "agents": agents}
            if limited:
                parties[party]["limit"] = demand.amount
        else:
            unreachable.append(party)
    warn_left_out("demands that are 0 or go nowhere", empty)
    warn_left_out("demands that have no path, which would make ω 0", unreachable)
    if not parties:
        raise InputError("no demand has a path. Check the links, their directions and the demands.")
    progress("Building the instance", None)
    numbers = AgentNumbers()
    uses = _uses(routes, finder.hops, numbers)
    gains, positions = ParsedRows.read(PARTIES, parties, numbers), _midpoints(routes, finder.hops)
    links = {hop.resource: (min(hop.ends), max(hop.ends)) for hop in finder.hops}
    nodes = {node: topology.nodes[node] or () for ends in links.values() for node in ends}
    return from_parsed(uses, gains, numbers.of(positions), positions, NetworkMap(nodes, links))


def _uses(routes: Routes, hops: Sequence[Hop], numbers: AgentNumbers) -> ParsedRows:
    """As arrays from the start, since a backbone has millions of coefficients."""
    taken = np.fromiter(chain.from_iterable(routes.values()), np.int64)
    agents = numbers.of(routes).repeat(list(map(len, routes.values())))
    capacities = {hops[hop].resource: hops[hop].capacity for hop in tally(taken)[0].tolist()}
    rows = {name: row for row, name in enumerate(sorted(capacities))}
    row_of_hop = np.array([rows.get(hop.resource, -1) for hop in hops])
    keys, counts = np.unique(pair_keys(row_of_hop[taken], agents), return_counts=True)
    given = [capacities[name] for name in rows]
    scales, no_limits = np.array(given, np.float64), np.full(len(rows), np.inf)
    entries = keys >> 32, keys & 0xFFFFFFFF, counts.astype(np.float64)
    uses = ParsedRows(RESOURCES, list(rows), scales, *entries, no_limits, numbers)
    uses.require_numbers(given, uses.coefficients)
    return uses


def _midpoints(routes: Routes, hops: Sequence[Hop]) -> dict[str, tuple[float, ...]]:
    """For each agent, the mean of its hops' ends."""
    xs, ys = ([[at[axis] for at in hop.positions] for hop in hops] for axis in (0, 1))
    midpoints: dict[str, tuple[float, ...]] = {}
    for agent, route in routes.items() if any(xs) else ():
        along_x, along_y = [], []
        for hop in route:
            along_x += xs[hop]
            along_y += ys[hop]
        if count := len(along_x):
            x, y = math.fsum(along_x) / count, math.fsum(along_y) / count
            midpoints[agent] = round(x, 6), round(y, 6)
    return midpoints
