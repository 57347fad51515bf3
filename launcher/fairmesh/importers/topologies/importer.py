"""Fair bandwidth allocation: an agent is the traffic of one demand on one of its paths."""

import math
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from itertools import combinations, permutations
from random import Random
from typing import Any

import networkx as nx

from fairmesh.errors import (
    InputError,
    assume,
    blaming,
    leave_out,
    quote,
    quote_some,
    require_count,
    suggest,
)
from fairmesh.files import PathLike
from fairmesh.importers.topologies.capacities import settle_capacities
from fairmesh.importers.topologies.formats import graphs, repetita, sndlib, tables
from fairmesh.importers.topologies.paths import PATHS_MAX, Routes
from fairmesh.importers.topologies.topology import Demand, Link, Topology, parse_xml
from fairmesh.importers.topologies.units import Rate, read_rate
from fairmesh.problem.instance import Instance
from fairmesh.progress import Progress, silent
from fairmesh.reading.documents import collector_paused, require_positive
from fairmesh.reading.names import Namer, skeleton, warn_of_lookalikes
from fairmesh.reading.text import read_text

PAIRS_MAX = 2_000  # Of the demands that are made up where none are given.


def network(
    path: PathLike,
    *,
    demands: PathLike | None = None,
    paths: int | None = None,
    capacity: float | str | None = None,
    duplex: bool = False,
    directed: bool = False,
    progress: Progress = silent,
) -> Instance:
    """ω is the multiple of every demand that can be carried at once."""
    if paths is not None:
        require_count("the number of paths", paths, 1, PATHS_MAX)
    given = None if capacity is None else _read_capacity(capacity)
    with blaming(path):
        topology = _read(read_text(path))
        warn_of_lookalikes("nodes", topology.nodes)
        _require_known([*topology.links, *topology.demands], topology)
    if demands is not None:
        with blaming(demands):
            topology.demands = _read_demands(read_text(demands), topology)
            _require_known(topology.demands, topology)
    with blaming(path), collector_paused():
        _settle_directions(topology.links, directed, duplex)
        namer = Namer()
        for link in topology.links:
            link.name = namer(link.name or " - ".join(link.span))
        settle_capacities(topology, given)
        links = _usable(topology.links)
        topology.demands = topology.demands or _make_up_demands(links)
        instance = _assemble(topology, Routes(topology, links, paths), duplex, progress)
    assume("ω is the multiple of every demand that the network can carry at once.")
    return instance


def _read_capacity(capacity: float | str) -> Rate:
    with blaming("the capacity"):
        rate = read_rate(capacity.strip()) if isinstance(capacity, str) else (capacity, None)
    require_positive("the capacity", rate[0])
    return rate


def _read(text: str) -> Topology:
    if text.lstrip().startswith("<"):
        root = parse_xml(text)
        topology = graphs.read_graphml(root) if root.tag == "graphml" else sndlib.read_xml(root)
    elif sndlib.is_native(text):
        topology = sndlib.read_native(text)
    elif re.match(r"\s*((```|//|#).*\n\s*)*+[{\[]", text):  # JSON, even if a comment spoils it.
        topology = graphs.read_node_link(text)
    elif repetita.is_repetita(text):
        topology = repetita.read_graph(text)
    else:
        topology = graphs.read_gml(text) if graphs.is_gml(text) else tables.read_links(text)
    if not topology.links:
        raise InputError(
            "it has no links. "
            "Give SNDlib, GraphML, GML, REPETITA, node-link JSON or a table of links."
        )
    return topology


def _read_demands(text: str, topology: Topology) -> list[Demand]:
    if repetita.is_repetita(text):
        demands = repetita.read_demands(text, topology)
    else:
        demands = tables.read_demands(text, [*topology.nodes, *topology.ids])
        ends = {end for demand in demands for end in demand.ends}
        if ends <= topology.ids.keys() and not ends <= topology.nodes.keys():
            assume("The demands refer to nodes by their ids, and not by their labels.")
            for demand in demands:
                demand.ends = topology.ids[demand.ends[0]], topology.ids[demand.ends[1]]
    if not demands:
        raise InputError("it has no demands above 0. Add some, or leave out --demands.")
    return demands


def _require_known(items: Sequence[Link | Demand], topology: Topology) -> None:
    alike = defaultdict(list)
    for node in topology.nodes:
        for key in {node.casefold(), skeleton(node)}:
            alike[key].append(node)

    @cache
    def known(node: str) -> str:
        if node in topology.nodes:
            return node
        found = alike[node.casefold()] or alike[skeleton(node)]
        found = [other for other in found if other.casefold() == node.casefold()] or found
        if len(found) != 1:
            remedy = suggest(node, topology.nodes)
            raise InputError(f"the network has no node {quote(node)}. {remedy}")
        if found[0].casefold() != node.casefold():
            warnings.warn(f"{quote(node)} is taken to be the node {quote(found[0])}.", stacklevel=1)
        return found[0]

    for item in items:
        item.ends = known(item.ends[0]), known(item.ends[1])


def _settle_directions(links: Sequence[Link], directed: bool, duplex: bool) -> None:
    for link in links:
        link.directed |= directed
    listed = {link.ends for link in links if not link.directed and len(set(link.ends)) == 2}
    twice = sorted(
        " - ".join(ends) for ends in listed if ends < ends[::-1] and ends[::-1] in listed
    )
    if 2 * len(twice) > len(listed) - len(twice):
        warnings.warn(
            f"the file seems to list each direction of a link, as for {quote_some(twice)}, and "
            "their capacities were added up. If each goes one way only, add --directed.",
            stacklevel=1,
        )
    elif twice:
        assume(f"{quote_some(twice)} is listed both ways, but is not one-way without --directed.")
    if any(link.directed for link in links):
        unaffected = ", with or without --duplex" if duplex else ""
        assume(f"A directed link carries traffic only from its source to its target{unaffected}.")
    if listed and duplex:
        assume("A link has its capacity in each direction.")
    elif listed:
        assume("A link is shared by both directions, unless you add --duplex.")


def _usable(links: Sequence[Link]) -> list[Link]:
    useful = {link.name: link for link in links if link.capacity and link.ends[0] != link.ends[1]}
    useless = [str(link.name) for link in links if link.name not in useful]
    leave_out("links that loop or have capacity 0", useless)
    return list(useful.values())


def _make_up_demands(links: Sequence[Link]) -> list[Demand]:
    directed = any(link.directed for link in links)
    parts = sorted(map(sorted, nx.connected_components(nx.Graph(link.ends for link in links))))
    pair_up = permutations if directed else combinations
    counts = [len(part) * (len(part) - 1) // (1 if directed else 2) for part in parts]
    if sum(counts) <= PAIRS_MAX:
        assume("No demands are given, so there is a demand of 1 for each pair of connected nodes.")
        return [Demand(None, (a, b), 1) for part in parts for a, b in pair_up(part, 2)]
    assume(
        f"No demands are given, so {PAIRS_MAX:,} pairs of nodes, drawn by a fixed seed, demand 1."
    )
    random, pairs = Random(0), set[tuple[str, str]]()
    while len(pairs) < PAIRS_MAX:
        one, other = random.sample(random.choices(parts, counts)[0], 2)
        pairs.add((one, other) if directed or one < other else (other, one))
    return [Demand(None, pair, 1) for pair in sorted(pairs)]


def _assemble(topology: Topology, routes: Routes, duplex: bool, progress: Progress) -> Instance:
    resources: dict[str, dict[str, Any]] = {}
    parties, positions, empty, cut_off = {}, {}, [], []
    name_party, name_agent = Namer(), Namer()
    for done, demand in enumerate(topology.demands):
        progress("Finding paths", done / len(topology.demands))
        party = name_party(demand.name or " > ".join(demand.ends))
        if not demand.amount or demand.ends[0] == demand.ends[1]:
            empty.append(party)
            continue
        agents = {}
        for label, hops in routes.of(demand):
            agents[agent := name_agent(f"{party} {label}")] = 1.0
            for link, _, to in hops:
                name = f"{link.name} to {to}" if duplex and not link.directed else str(link.name)
                if name not in resources:
                    resources[name] = {"capacity": link.capacity, "agents": {}}
                members = resources[name]["agents"]
                members[agent] = members.get(agent, 0.0) + 1
            if places := [at for hop in hops for node in hop[1:] if (at := topology.nodes[node])]:
                positions[agent] = [
                    round(math.fsum(axis) / len(axis), 6) for axis in zip(*places, strict=True)
                ]
        if agents:
            parties[party] = {"demand": demand.amount, "agents": agents}
        else:
            cut_off.append(party)
    leave_out("demands that are 0 or go nowhere", empty)
    leave_out("demands that have no path, which would make ω 0", cut_off)
    if not parties:
        raise InputError("no demand has a path. Check the links, their directions and the demands.")
    progress("Building the instance", None)
    return Instance(resources, parties, positions)
