"""A network of nodes and links, drawn where its file puts them."""

import math
from collections import defaultdict
from dataclasses import dataclass

import networkx as nx
import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from fairmesh.geometry.scaling import pivot_mds
from fairmesh.problem.instance import Instance
from fairmesh.problem.network_map import NO_MAP, NetworkMap
from fairmesh_protocol.arrays import Floats, Ints, group_maxima

SEPARATORS = (" - ", " > ", "~", "->", "--")  # Between two nodes, in the name of a link.
RELAXATIONS = 50
NUDGE = 0.012  # Of the map's size: how far apart nodes of one position are drawn.
CARRYING = 0.05  # An agent that gives its party less of its benefit carries none of its traffic.


@dataclass(frozen=True)
class Backbone:
    nodes: list[str]
    at: Floats
    by_position: bool  # From the file, and not from the graph.
    links: list[str]
    ends: Ints  # Two nodes for each link.
    rows: Ints  # Each link's resource, or −1 if no agent uses it.
    lanes: Floats  # How many widths to the side each is drawn, of the links between two nodes.


def find_backbone(instance: Instance) -> Backbone | None:
    """None unless most resources are links."""
    names = instance.resources.names
    given = instance.network_map if instance.network_map.links else _from_names(instance)
    places = {name: row for row, name in enumerate(names)}
    if 2 * len(places.keys() & given.links.keys()) <= len(names):
        return None
    links, nodes = sorted(given.links), sorted({n for ends in given.links.values() for n in ends})
    ids = {node: number for number, node in enumerate(nodes)}
    ends = np.array([sorted(ids[node] for node in given.links[link]) for link in links])
    at = np.array([given.nodes[node] or (np.nan, np.nan) for node in nodes]).clip(-1e100, 1e100)
    graph = csr_array(coo_array((np.ones(len(ends), np.int32), tuple(ends.T)), (len(at),) * 2))
    graph = csr_array((graph + graph.T).astype(bool).astype(np.int32))
    known = at[np.isfinite(at[:, 0])]
    by_position = 2 * len(known) > len(at) and bool(np.ptp(known, axis=0).any())
    at = _completed(at, graph) if by_position else pivot_mds(graph)
    rows = np.array([places.get(link, -1) for link in links])
    return Backbone(nodes, at, by_position, links, ends, rows, _lanes(ends))


def link_levels(instance: Instance, x: Floats, benefits: Floats) -> Floats:
    """For each resource, the benefit of the best-off party that it carries, or minus infinity.

    That is the party that a full link holds back, so the scarcest links have the lowest levels.
    """
    uses, gains = instance.resources.triplets, instance.parties.triplets
    carrying = gains.values * x[gains.columns] >= CARRYING * benefits[gains.rows]
    carrying &= instance.parties.scales[gains.rows] > 0
    served = group_maxima(gains.columns[carrying], benefits[gains.rows[carrying]], len(x))
    return group_maxima(uses.rows, served[uses.columns], len(instance.resources.names))


def _from_names(instance: Instance) -> NetworkMap:
    """Without a topology, names such as "A - B" give one if each agent's links form a path."""
    names, uses = instance.resources.names, instance.resources.members
    for separator in SEPARATORS if len(names) > 2 else ():
        if all(name.count(separator) == 1 for name in names):
            ends = [name.partition(separator)[::2] for name in names]
            sample = range(0, len(instance.agents), len(instance.agents) // 20 + 1)
            routes = ([ends[row] for row in uses.row_of[uses.items == v]] for v in sample)
            if all(nx.is_connected(nx.Graph(links)) for links in (ends, *filter(None, routes))):
                nodes = {node: () for pair in ends for node in pair}
                return NetworkMap(nodes, dict(zip(names, ends, strict=True)))
    return NO_MAP


def _completed(at: Floats, graph: "csr_array[np.int32]") -> Floats:
    """A node with no position goes amid its neighbours, and those that coincide are parted."""
    known = np.isfinite(at[:, 0])
    if (np.abs(at[known]) <= (180, 90)).all():  # Degrees of longitude shrink towards the poles.
        at = at * (max(math.cos(math.radians(at[known, 1].mean())), 0.3), 1)
    size, parts = np.ptp(at[known], axis=0).max(), connected_components(graph)[1]
    at = np.where(known[:, None], at, np.median(at[known], axis=0))
    free = ~known & np.isin(parts, parts[known])
    for _ in range(RELAXATIONS * free.any()):
        at[free] = (at[free] + ((graph @ at) / graph.sum(axis=1)[:, None])[free]) / 2
    crowds = defaultdict(list)
    for node, cell in enumerate((at / (NUDGE * size / 4)).round().tolist()):
        crowds[tuple(cell)].append(node)
    for crowd in crowds.values():
        turns = np.arange(len(crowd))
        angles, radii = 2.4 * turns, NUDGE * size * np.sqrt(turns)  # A sunflower's spiral.
        at[crowd] += radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return at


def _lanes(ends: Ints) -> Floats:
    parallel, lanes = defaultdict(list), np.zeros(len(ends))
    for link, pair in enumerate(ends.tolist()):
        parallel[tuple(pair)].append(link)
    for links in parallel.values():
        lanes[links] = np.arange(len(links)) - (len(links) - 1) / 2
    return lanes
