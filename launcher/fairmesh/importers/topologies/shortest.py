"""The shortest loopless paths between many pairs of nodes.

This is Yen's algorithm with its searches postponed (Al Zoobi, Coudert and Nisse, 2021). Each path
that is found gives detours, and most of those simply follow the tree of shortest paths to the
target. A detour that would loop that way is searched further, but only while it may be the next.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from heapq import heappop, heappush
from itertools import count
from typing import Any

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import dijkstra

TREE_NODES_MAX = 4_000_000  # In all of the trees that are kept.


@dataclass(slots=True)
class _Detour:
    """The search among all paths that begin alike, as far as the node at `depth`."""

    depth: int
    length: float  # Up to that node.
    barred: set[int]  # The nodes before it, and those from which the tree leads to one of them.
    done: bool = False


class ShortestPaths:
    """Ties depend on the order of the graph's nodes and links, and not on earlier searches."""

    def __init__(self, graph: "nx.Graph[str]", wanted: int) -> None:
        self._wanted, self._nodes = wanted, list(graph)
        self._ids = ids = {node: number for number, node in enumerate(graph)}
        self._steps = [{ids[to]: x["length"] for to, x in graph[at].items()} for at in graph]
        matrix = nx.to_scipy_sparse_array(graph, weight="length", dtype=np.dtype(float)).T.tocsr()
        matrix.indices = matrix.indices.astype(np.int32)
        matrix.indptr = matrix.indptr.astype(np.int32)

        @lru_cache(TREE_NODES_MAX // max(len(ids), 1))
        def tree(target: int) -> tuple[list[float], list[int]]:
            """Each node's distance to the target, and the next node, or a negative number."""
            distances, onward = dijkstra(matrix, indices=[target], return_predecessors=True)
            return distances[0].tolist(), onward[0].tolist()

        self._tree = tree

    def between(self, source: str, target: str) -> list[list[str]]:
        found = self._search(self._ids[source], self._ids[target])
        return [list(map(self._nodes.__getitem__, path)) for path in found]

    def _search(self, source: int, target: int) -> list[list[int]]:
        steps, (distances, onward) = self._steps, self._tree(target)
        found: list[list[int]] = []
        latest_first = count(-1, -1)
        # An entry is a way to `node`, through base[:depth]. It is ranked by its least whole length.
        heap: list[Any] = [(distances[source], 0, 0.0, [], 0, source, None)]
        while heap and heap[0][0] < math.inf:
            _, _, length, base, depth, node, detour = heappop(heap)
            detour = detour or _Detour(depth, length, set(base[:depth]))
            if detour.done or node in (barred := detour.barred):
                continue
            path, at = base[:depth], node
            while at >= 0 and at not in barred:
                path.append(at)
                at = onward[at]
            if at >= 0:  # The tree would make a loop.
                barred.add(node)
                for to, step in steps[node].items():
                    if to not in barred:
                        rank = length + step + distances[to], next(latest_first)
                        heappush(heap, (*rank, length + step, path, depth + 1, to, detour))
                continue
            found.append(path)
            if len(found) == self._wanted:
                break
            detour.done, length, passed = True, detour.length, set(path[: detour.depth])
            for depth in range(detour.depth + 1, len(path)):
                node, taken = path[depth - 1], path[depth]
                passed.add(node)
                for to, step in steps[node].items():
                    if to != taken and to not in passed:
                        rank = length + step + distances[to], next(latest_first)
                        heappush(heap, (*rank, length + step, path, depth, to, None))
                length += steps[node][taken]
        return found
