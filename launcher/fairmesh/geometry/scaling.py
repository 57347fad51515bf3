"""Positions for a graph that has none, by multidimensional scaling."""

import networkx as nx
import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from fairmesh_protocol.arrays import Floats

PIVOTS = 24
REFINED_VERTICES_MAX = 400


def pivot_mds(graph: "csr_array[np.int32]") -> Floats:
    """Pivot MDS (Brandes and Pich), which takes a few searches however large the graph is."""
    count = graph.shape[0]
    firsts = np.unique(connected_components(graph)[1], return_index=True)[1]
    chain = coo_array((np.ones(len(firsts) - 1), (firsts[1:], firsts[:-1])), (count, count))
    joined = csr_array(graph + chain + chain.T)
    hops, nearest = [], np.full(count, np.inf)
    for _ in range(min(PIVOTS, count)):
        hops.append(dijkstra(joined, indices=[int(nearest.argmax())], unweighted=True)[0])
        nearest = np.minimum(nearest, hops[-1])
    squares = np.array(hops) ** 2
    squares -= squares.mean(axis=0) + squares.mean(axis=1, keepdims=True) - squares.mean()
    at = (np.linalg.eigh(squares @ squares.T)[1][:, :-3:-1].T @ squares).T
    # Vertices that are equally far from every pivot would hide each other.
    jitter = np.random.default_rng(0).normal(0, 0.3 / count**0.5, at.shape)
    at = at / (np.abs(at).max() or 1) + jitter
    if count <= REFINED_VERTICES_MAX:
        refined = nx.kamada_kawai_layout(
            nx.from_scipy_sparse_array(joined), pos=dict(enumerate(at))
        )
        at = np.array([refined[vertex] for vertex in range(count)])
    return np.asarray(at)
