"""Our search for the shortest paths, against networkx's."""

from itertools import islice, permutations
from random import Random

import networkx as nx
import pytest

from fairmesh.importers.topologies.shortest import ShortestPaths


@pytest.mark.parametrize("seed", range(24))
def test_paths_are_distinct_loopless_and_as_short_as_any(seed):
    random, wanted = Random(seed), (1, 4, 20)[seed % 3]
    graph = nx.gnm_random_graph(10, random.randint(8, 26), seed, directed=seed % 2)
    for _, _, link in graph.edges(data=True):
        link["length"] = random.choice([0, 1, 1, 1, 2, 7])  # Many paths tie.
    search = ShortestPaths(graph, wanted)
    for ends in permutations(graph, 2):
        ours, theirs = search.between(*ends), []
        if nx.has_path(graph, *ends):
            theirs = islice(nx.shortest_simple_paths(graph, *ends, "length"), wanted)
        assert len(set(map(tuple, ours))) == len(ours)
        assert all(nx.is_simple_path(graph, path) and (path[0], path[-1]) == ends for path in ours)
        lengths = [[nx.path_weight(graph, p, "length") for p in paths] for paths in (ours, theirs)]
        assert lengths[0] == lengths[1]
