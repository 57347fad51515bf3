"""The paths that a demand may use: those that its file lists, or else the shortest."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise, product
from typing import NamedTuple

import networkx as nx

from fairmesh.errors import InputError, assume, quote
from fairmesh.importers.topologies.shortest import ShortestPaths
from fairmesh.importers.topologies.topology import Demand, NetworkLink, Position, Topology

DEFAULT_PATHS = 3
PATHS_MAX = 100
# Up to this product of demands and links, networkx searches. Our own search is far faster, but it
# breaks ties differently, and users' patches name the paths that they have already imported.
SMALL_SEARCH_MAX = 500_000
# Beyond this many demands, paths are numbered. Listing their nodes would take hundreds of MB.
NAMED_PATHS_MAX = 20_000
Search = Callable[[str, str], list[list[str]]]  # From two nodes to the shortest paths' nodes.


class Hop(NamedTuple):
    """A link, as traffic in one direction uses it."""

    resource: str
    capacity: float | None
    ends: tuple[str, str]
    positions: list[Position]  # Of those of its ends that have one.


class PathFinder:
    def __init__(self, topology: Topology, count: int | None, duplex: bool) -> None:
        links, demands = topology.links, topology.demands
        self._count, self._duplex, self._nodes = count, duplex, topology.nodes
        self._links = {link.name: link for link in links}
        self._named = len(demands) <= NAMED_PATHS_MAX
        self.hops: list[Hop] = []  # A path is a list of positions in this.
        listed = sum(bool(demand.paths) for demand in demands)
        parallel = defaultdict(list)
        for link in links:
            parallel[link.key, link.directed].append(link)
        # A one-way link and a two-way one may join the same nodes, so a step can have two hops.
        self._choices: dict[tuple[str, str], list[int]] = defaultdict(list)
        graph: nx.Graph[str] = nx.DiGraph() if any(x.directed for x in links) else nx.Graph()
        weight = "length" if any(link.length for link in links) else None
        for ((one, other), _), group in sorted(parallel.items()):  # File order must break no ties.
            # Listed paths tell parallel links apart, so those cannot become one.
            link = max(group, key=lambda x: x.capacity or 0) if listed else _merge_parallel(group)
            if weight and link.length is None:
                raise InputError(f"link {quote(link.name)} has no length. Give it one.")
            for step in [(one, other)] if link.directed else [(one, other), (other, one)]:
                self._choices[step].append(self._hop(link, to=step[1]))
                graph.add_edge(*step, length=link.length if weight else 1)
        if len(parallel) < len(links) and not listed:
            assume("Parallel links count as one, with the sum of their capacities.")
        if listed:
            assume(f"{listed:,} demands use {count or 'all'} of their listed paths.")
        if not listed or listed < len(demands):
            measure = "are shortest" if weight else "have the fewest hops"
            assume(f"A demand may use the {count or DEFAULT_PATHS} paths that {measure}.")
        self._graph = graph
        sole = {step: hops[0] for step, hops in self._choices.items() if len(hops) == 1}
        self._sole_hops = sole if len(sole) == len(self._choices) else None
        # In a symmetric graph, one search serves both directions between two nodes.
        if len(demands) * len(parallel) <= SMALL_SEARCH_MAX:
            self._symmetric = not graph.is_directed()
            self._search = cache(_networkx_search(graph, count or DEFAULT_PATHS, weight))
        else:
            edges = graph.edges(data=True)
            self._symmetric = all(graph.get_edge_data(b, a) == data for a, b, data in edges)
            self._search = cache(ShortestPaths(graph, count or DEFAULT_PATHS).between)

    def paths(self, demand: Demand) -> Iterator[tuple[str, Sequence[int]]]:
        """Each path with its name."""
        for name in islice(demand.paths, self._count):
            yield name, self._listed_path(demand, name)
        if demand.paths or not all(end in self._graph for end in demand.ends):
            return
        order = -1 if self._symmetric and demand.ends[0] > demand.ends[1] else 1
        for number, found in enumerate(self._search(*demand.ends[::order]), 1):
            nodes, name = found[::order], f"path {number}"
            if self._named:
                name = f"via {', '.join(nodes[1:-1])}" if len(nodes) > 2 else "direct"
            if len(nodes) - 1 > (demand.hops_max or math.inf):
                continue
            if self._sole_hops:
                yield name, list(map(self._sole_hops.__getitem__, pairwise(nodes)))
            else:
                choices = product(*map(self._choices.__getitem__, pairwise(nodes)))
                yield from ((name, hops) for hops in islice(choices, PATHS_MAX))

    def _hop(self, link: NetworkLink, to: str) -> int:
        resource = f"{link.name} to {to}" if self._duplex and not link.directed else link.name
        places = [at for end in link.ends if (at := self._nodes[end])]
        self.hops.append(Hop(resource, link.capacity, link.ends, places))
        return len(self.hops) - 1

    def _listed_path(self, demand: Demand, path: str) -> list[int]:
        """The file may list a path's links in any order."""
        directed = self._graph.is_directed()
        for start, end in [demand.ends] if directed else [demand.ends, demand.ends[::-1]]:
            hops, node = [], start
            unused = [self._links.get(name) for name in demand.paths[path]]
            while link := next((x for x in unused if x and x.leaves(node)), None):
                unused.remove(link)
                node = link.ends[1] if link.ends[0] == node else link.ends[0]
                hops.append(self._hop(link, to=node))
            if not unused and node == end:
                return hops
        raise InputError(
            f"the links of path {quote(path)} do not join the ends of {quote(demand.name)}. "
            + ("Correct them, or leave out --directed." if directed else "Correct them.")
        )


def _networkx_search(graph: "nx.Graph[str]", count: int, weight: str | None) -> Search:
    def search(source: str, target: str) -> list[list[str]]:
        try:
            return list(islice(nx.shortest_simple_paths(graph, source, target, weight), count))
        except nx.NetworkXNoPath:
            return []

    return search


def _merge_parallel(links: Sequence[NetworkLink]) -> NetworkLink:
    names = sorted(link.name for link in links)
    unnamed = all(name.startswith(f"{names[0]}~") for name in names[1:])
    lengths = [link.length for link in links if link.length is not None]
    return replace(
        links[0],
        name=names[0] if unnamed else " + ".join(names),
        capacity=math.fsum(link.capacity or 0 for link in links),
        length=min(lengths, default=None),
    )
