"""The paths that a demand may use: those that its file lists, or else the shortest."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise, product

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import yen

from fairmesh.errors import InputError, assume, quote
from fairmesh.importers.topologies.topology import Demand, Link, Topology

USUAL_PATHS = 3
PATHS_MAX = 100
# Of demands times links. SciPy searches ten times faster than networkx, but breaks ties in
# another way, and people's patches name the paths of the networks that they have imported.
SMALL_SEARCH_MAX = 500_000
# Of demands. Names that list a path's nodes would make a file of hundreds of megabytes.
NAMED_PATHS_MAX = 20_000
Hop = tuple[Link, str, str]  # A link, and the nodes that it is crossed from and to.
Search = Callable[[str, str], list[list[str]]]


class Routes:
    def __init__(self, topology: Topology, links: list[Link], count: int | None) -> None:
        self._count, self._by_name = count, {link.name: link for link in links}
        self._named = len(topology.demands) <= NAMED_PATHS_MAX
        listed = sum(bool(demand.paths) for demand in topology.demands)
        bundles: dict[tuple[tuple[str, ...], bool], list[Link]] = defaultdict(list)
        for link in links:
            bundles[link.span, link.directed].append(link)
        # A one-way link and a shared one may join the same nodes, so a step can have two hops.
        self._hops: dict[tuple[str, str], list[Hop]] = defaultdict(list)
        graph: nx.Graph[str] = nx.DiGraph() if any(x.directed for x in links) else nx.Graph()
        weight = "length" if any(link.length for link in links) else None
        for ((one, other), _), bundle in sorted(bundles.items()):  # So that order breaks no ties.
            # Listed paths tell parallel links apart, so those cannot become one.
            link = max(bundle, key=lambda x: x.capacity or 0) if listed else _merge(bundle)
            if weight and link.length is None:
                raise InputError(f"link {quote(str(link.name))} has no length. Give it one.")
            for step in [(one, other)] if link.directed else [(one, other), (other, one)]:
                self._hops[step].append((link, *step))
                graph.add_edge(*step, length=link.length if weight else 1)
        if len(bundles) < len(links) and not listed:
            assume("Parallel links count as one, with the sum of their capacities.")
        if listed:
            assume(f"{listed:,} demands use {count or 'all'} of their listed paths.")
        if not listed or listed < len(topology.demands):
            measure = "are shortest" if weight else "have the fewest hops"
            assume(f"A demand may use the {count or USUAL_PATHS} paths that {measure}.")
        self._graph = graph
        self._symmetric = all(
            graph.get_edge_data(b, a) == length for a, b, length in graph.edges(data=True)
        )
        if len(topology.demands) * len(bundles) <= SMALL_SEARCH_MAX:
            self._symmetric = not graph.is_directed()
            self._shortest = cache(_networkx_search(graph, count or USUAL_PATHS, weight))
        else:
            self._shortest = cache(_scipy_search(graph, count or USUAL_PATHS))

    def of(self, demand: Demand) -> Iterator[tuple[str, Sequence[Hop]]]:
        """Each path with its name."""
        for name, links in islice(demand.paths.items(), self._count):
            yield name, list(self._follow(demand, name, links))
        if demand.paths or not all(end in self._graph for end in demand.ends):
            return
        step = -1 if self._symmetric and demand.ends[0] > demand.ends[1] else 1
        for number, found in enumerate(self._shortest(*demand.ends[::step]), 1):
            nodes = found[::step]
            if len(nodes) - 1 <= (demand.hops_max or math.inf):
                name = f"via {', '.join(nodes[1:-1])}" if len(nodes) > 2 else "direct"
                choices = product(*map(self._hops.__getitem__, pairwise(nodes)))
                for hops in islice(choices, PATHS_MAX):
                    yield name if self._named else f"path {number}", hops

    def _follow(self, demand: Demand, path: str, names: Sequence[str]) -> Iterator[Hop]:
        directed = self._graph.is_directed()
        for start, end in [demand.ends] if directed else [demand.ends, demand.ends[::-1]]:
            hops, left, at = [], [self._by_name.get(name) for name in names], start
            while link := next((x for x in left if x and at in x.ends[: 2 - x.directed]), None):
                left.remove(link)
                hops.append((link, at, at := link.ends[link.ends[0] == at]))
            if not left and at == end:
                return iter(hops)
        raise InputError(
            f"the links of path {quote(path)} do not join the ends of {quote(str(demand.name))}. "
            + ("Correct them, or leave out --directed." if directed else "Correct them.")
        )


def _networkx_search(graph: "nx.Graph[str]", count: int, weight: str | None) -> Search:
    def search(source: str, target: str) -> list[list[str]]:
        try:
            return list(islice(nx.shortest_simple_paths(graph, source, target, weight), count))
        except nx.NetworkXNoPath:
            return []

    return search


def _scipy_search(graph: "nx.Graph[str]", count: int) -> Search:
    nodes = list(graph)
    ids = {node: number for number, node in enumerate(nodes)}
    matrix = nx.to_scipy_sparse_array(graph, weight="length", dtype=np.dtype(float))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)

    def search(source: str, target: str) -> list[list[str]]:
        _, found = yen(matrix, ids[source], ids[target], count, return_predecessors=True)
        paths = []
        for predecessors in found.tolist():
            at, path = ids[target], [target]
            while (at := predecessors[at]) >= 0:
                path.append(nodes[at])
            paths.append(path[::-1])
        return paths

    return search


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
