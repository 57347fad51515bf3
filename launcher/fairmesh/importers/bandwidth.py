"""Fair bandwidth allocation: an agent is the traffic of one demand on one of its paths."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, permutations
from random import Random
from typing import Any

import networkx as nx

from fairmesh.errors import InputError, assume, blaming, leave_out, quote, require_count, suggest
from fairmesh.files import PathLike
from fairmesh.importers import edge_lists, graphs, sndlib
from fairmesh.importers.routes import Routes
from fairmesh.importers.topology import Demand, Link, Topology, parse_xml
from fairmesh.problem.instance import Instance
from fairmesh.reading.documents import require_positive
from fairmesh.reading.names import Namer
from fairmesh.reading.text import read_text

PATHS_MAX = 100
PAIRS_MAX = 2_000  # Of the demands that are made up where none are given.


def network(
    path: PathLike,
    *,
    demands: PathLike | None = None,
    paths: int | None = None,
    capacity: float | None = None,
    duplex: bool = False,
) -> Instance:
    """ω is the multiple of every demand that can be carried at once."""
    if paths is not None:
        require_count("the number of paths", paths, 1, PATHS_MAX)
    if capacity is not None:
        require_positive("the capacity", capacity)
    with blaming(path):
        topology = _read(read_text(path))
        _require_known([*topology.links, *topology.demands], topology)
    if demands is not None:
        with blaming(demands):
            topology.demands = edge_lists.read_demands(read_text(demands), topology.nodes)
            _require_known(topology.demands, topology)
    with blaming(path):
        routes = Routes(topology, _usable_links(topology, capacity), paths)
        if duplex and not topology.directed:
            assume("A link has its capacity in each direction.")
        elif not topology.directed:
            assume("A link is shared by both directions, unless you add --duplex.")
        wanted = topology.demands or _make_up_demands(routes.graph)
        instance = _assemble(topology, wanted, routes, duplex and not topology.directed)
    assume("ω is the multiple of every demand that the network can carry at once.")
    return instance


def _read(text: str) -> Topology:
    if text.lstrip().startswith("<"):
        root = parse_xml(text)
        topology = graphs.read_graphml(root) if root.tag == "graphml" else sndlib.read_xml(root)
    elif sndlib.is_native(text):
        topology = sndlib.read_native(text)
    elif text.lstrip().startswith(("{", "[")):
        topology = Topology({}, [])
    else:
        topology = graphs.read_gml(text) if graphs.is_gml(text) else edge_lists.read_links(text)
    if not topology.links:
        raise InputError("it has no links. Give SNDlib, GraphML, GML or a table of links.")
    return topology


def _require_known(items: Sequence[Link | Demand], topology: Topology) -> None:
    folded = defaultdict(list)
    for node in topology.nodes:
        folded[node.casefold()].append(node)

    def known(node: str) -> str:
        if node in topology.nodes or len(folded[node.casefold()]) == 1:
            return node if node in topology.nodes else folded[node.casefold()][0]
        raise InputError(f"the network has no node {quote(node)}. {suggest(node, topology.nodes)}")

    for item in items:
        item.ends = known(item.ends[0]), known(item.ends[1])


def _usable_links(topology: Topology, given: float | None) -> list[Link]:
    """Each with a name of its own and a capacity."""
    known = [link.capacity for link in topology.links if link.capacity]
    usual = statistics.median_low(known) if known else 1.0
    rules: dict[str, int] = defaultdict(int)
    namer, links = Namer(), []
    for link in topology.links:
        ends = link.ends if topology.directed else sorted(link.ends)
        links.append(replace(link, name=namer(link.name or " - ".join(ends))))
        if link.capacity is None:
            links[-1].capacity = given or link.module or usual
            fallback = f"{usual:g}, the median of the others" if known else "1"
            rule = "their largest module" if link.module else fallback
            rules[f"{given:g}" if given else rule] += 1
    for rule, count in rules.items():
        assume(f"{count:,} of {len(links):,} links have no installed capacity, and get {rule}.")
    useful = [link for link in links if link.capacity and link.ends[0] != link.ends[1]]
    kept = {link.name for link in useful}
    useless = [str(link.name) for link in links if link.name not in kept]
    leave_out("links that loop or have capacity 0", useless)
    return useful


def _make_up_demands(graph: "nx.Graph[str]") -> list[Demand]:
    parts = sorted(map(sorted, nx.connected_components(graph.to_undirected())))
    pair_up = permutations if graph.is_directed() else combinations
    counts = [len(part) * (len(part) - 1) // (1 if graph.is_directed() else 2) for part in parts]
    if sum(counts) <= PAIRS_MAX:
        assume("No demands are given, so there is a demand of 1 for each pair of connected nodes.")
        return [Demand(None, (a, b), 1) for part in parts for a, b in pair_up(part, 2)]
    assume(
        f"No demands are given, so {PAIRS_MAX:,} pairs of nodes, drawn by a fixed seed, demand 1."
    )
    random, pairs = Random(0), set[tuple[str, str]]()
    while len(pairs) < PAIRS_MAX:
        one, other = random.sample(random.choices(parts, counts)[0], 2)
        pairs.add((one, other) if graph.is_directed() or one < other else (other, one))
    return [Demand(None, pair, 1) for pair in sorted(pairs)]


def _assemble(
    topology: Topology, demands: Sequence[Demand], routes: Routes, duplex: bool
) -> Instance:
    resources: dict[str, dict[str, Any]] = {}
    parties, positions, empty, cut_off = {}, {}, [], []
    name_party, name_agent = Namer(), Namer()
    for demand in demands:
        party = name_party(demand.name or " > ".join(demand.ends))
        if not demand.amount or demand.ends[0] == demand.ends[1]:
            empty.append(party)
            continue
        agents = {}
        for label, hops in routes.of(demand).items():
            agents[agent := name_agent(f"{party} {label}")] = 1
            for link, _, to in hops:
                name = f"{link.name} to {to}" if duplex else str(link.name)
                row = resources.setdefault(name, {"capacity": link.capacity, "agents": {}})
                row["agents"][agent] = row["agents"].get(agent, 0) + 1
            if places := [at for hop in hops for node in hop[1:] if (at := topology.nodes[node])]:
                positions[agent] = [
                    round(statistics.fmean(axis), 6) for axis in zip(*places, strict=True)
                ]
        if agents:
            parties[party] = {"demand": demand.amount, "agents": agents}
        else:
            cut_off.append(party)
    leave_out("demands that are 0 or go nowhere", empty)
    leave_out("demands that have no path, which would make ω 0", cut_off)
    if not parties:
        raise InputError("no demand has a path. Check the links and the demands.")
    return Instance(resources, parties, positions)
