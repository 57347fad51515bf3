"""The paths that a demand may use: those that its file lists, or else the shortest."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise

import networkx as nx

from fairmesh.errors import InputError, assume, quote
from fairmesh.importers.topology import Demand, Link, Topology

USUAL_PATHS = 3
Hop = tuple[Link, str, str]  # A link, and the nodes that it is crossed from and to.


class Routes:
    def __init__(self, topology: Topology, links: list[Link], count: int | None) -> None:
        self._count, self._by_name = count, {link.name: link for link in links}
        listed = sum(bool(demand.paths) for demand in topology.demands)
        bundles: dict[tuple[str, ...], list[Link]] = defaultdict(list)
        for link in links:
            bundles[link.ends if topology.directed else tuple(sorted(link.ends))].append(link)
        self.graph: nx.Graph[str] = nx.DiGraph() if topology.directed else nx.Graph()
        self._weight = "length" if any(link.length for link in links) else None
        for (one, other), bundle in sorted(bundles.items()):  # So that order breaks no ties.
            # Listed paths tell parallel links apart, so those cannot become one.
            link = max(bundle, key=lambda x: x.capacity or 0) if listed else _merge(bundle)
            if self._weight and link.length is None:
                raise InputError(f"link {quote(str(link.name))} has no length. Give it one.")
            self.graph.add_edge(one, other, link=link, length=link.length)
        if len(bundles) < len(links) and not listed:
            assume("Parallel links count as one, with the sum of their capacities.")
        if listed:
            assume(f"{listed:,} demands use {count or 'all'} of their listed paths.")
        if not listed or listed < len(topology.demands):
            measure = "are shortest" if self._weight else "have the fewest hops"
            assume(f"A demand may use the {count or USUAL_PATHS} paths that {measure}.")
        self._shortest = cache(self._find_shortest)

    def of(self, demand: Demand) -> dict[str, list[Hop]]:
        if demand.paths:
            listed = islice(demand.paths.items(), self._count)
            return {name: list(self._follow(demand, name, links)) for name, links in listed}
        backwards = not self.graph.is_directed() and demand.ends[0] > demand.ends[1]
        step = -1 if backwards else 1
        found = [nodes[::step] for nodes in self._shortest(*demand.ends[::step])]
        return {
            (f"via {', '.join(nodes[1:-1])}" if len(nodes) > 2 else "direct"): [
                (self.graph.edges[hop]["link"], *hop) for hop in pairwise(nodes)
            ]
            for nodes in found
            if len(nodes) - 1 <= (demand.hops_max or math.inf)
        }

    def _find_shortest(self, source: str, target: str) -> list[list[str]]:
        try:
            found = nx.shortest_simple_paths(self.graph, source, target, self._weight)
            return list(islice(found, self._count or USUAL_PATHS))
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return []

    def _follow(self, demand: Demand, path: str, names: Sequence[str]) -> Iterator[Hop]:
        for start, end in (demand.ends, demand.ends[::-1]):
            hops, left, at = [], [self._by_name.get(name) for name in names], start
            while link := next((x for x in left if x and at in x.ends), None):
                left.remove(link)
                hops.append((link, at, at := link.ends[link.ends[0] == at]))
            if not left and at == end:
                return iter(hops)
        raise InputError(
            f"the links of path {quote(path)} do not join the ends of {quote(str(demand.name))}. "
            "Correct them."
        )


def _merge(bundle: Sequence[Link]) -> Link:
    names = sorted(str(link.name) for link in bundle)
    unnamed = all(name.startswith(f"{names[0]}~") for name in names[1:])
    lengths = [link.length for link in bundle if link.length is not None]
    return replace(
        bundle[0],
        name=names[0] if unnamed else " + ".join(names),
        capacity=math.fsum(link.capacity or 0 for link in bundle),
        length=min(lengths, default=None),
    )
