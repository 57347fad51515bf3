"""Traffic-engineering instances on real networks, under heavy load.

The folder holds REPETITA's NAME.graph and NAME.0000.demands, or else a node-link NAME.json.
"""

import json
import tempfile
import warnings
from itertools import permutations
from pathlib import Path
from random import Random

import fairmesh
from fairmesh import importers

PATHS = 4
# REPETITA's traffic just fits its network, and is multiplied by these.
MULTIPLES = {"Geant2012": 4, "Uninett2011": 8, "Cogentco": 8}
# The rest have no traffic. They get this many demands of a gravity model, between seeded pairs.
PAIRS = {"B4": 132, "UsCarrier": 5_000, "Kdl": 5_000}
MEAN_LOAD = 2  # Of the links, if each of those demands were spread evenly over its paths.
NETWORKS = ("B4", "Geant2012", "Uninett2011", "UsCarrier", "Kdl", "Cogentco")


def cases(folder, network):
    """By name: the network with no limits, with limits, and with limits and equal weights."""
    with warnings.catch_warnings(action="ignore"):  # The importer says what it assumes.
        load = _with_gravity_traffic if network in PAIRS else _with_own_traffic
        instance, multiple = load(Path(folder), network)
    document = instance.to_dict()
    links, demands = document["resources"], document["parties"]
    for demand in demands.values():
        demand["demand"] *= multiple
    yield network, fairmesh.Instance(links, demands)
    for demand in demands.values():
        demand["limit"] = demand["demand"]
    yield f"{network}-limits", fairmesh.Instance(links, demands)
    for demand in demands.values():
        demand["demand"] = 1
    yield f"{network}-equal", fairmesh.Instance(links, demands)


def _with_own_traffic(folder, network):
    graph, demands = folder / f"{network}.graph", folder / f"{network}.0000.demands"
    return importers.network(graph, demands=demands, paths=PATHS), MULTIPLES[network]


def _with_gravity_traffic(folder, network):
    """A demand is the product of what its source sends and its target receives."""
    graph, random = folder / f"{network}.json", Random(0)
    nodes = [node["id"] for node in json.loads(graph.read_text())["nodes"]]
    sends, receives = ({node: random.expovariate(1) for node in nodes} for _ in range(2))
    pairs = random.sample(list(permutations(nodes, 2)), PAIRS[network])
    rows = [f"{a},{b},{sends[a] * receives[b]!r}\n" for a, b in pairs]
    with tempfile.TemporaryDirectory() as scratch:
        demands = Path(scratch, "demands.csv")
        demands.write_text("source,target,demand\n" + "".join(rows))
        instance = importers.network(graph, demands=demands, paths=PATHS)
    parties = instance.parties
    spread = parties.matrix.sign().T @ (parties.scales / parties.members.sizes)
    return instance, MEAN_LOAD / instance.resources.times(spread).mean()
