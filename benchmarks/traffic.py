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
    if network in PAIRS:
        instance = with_gravity_traffic(folder, network, PAIRS[network])
        multiple = MEAN_LOAD / _mean_load(instance)
    else:
        graph, demands = (Path(folder, network + end) for end in (".graph", ".0000.demands"))
        instance, multiple = _imported(graph, demands), MULTIPLES[network]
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


def case(folder, network, suffix=""):
    return next(each for name, each in cases(folder, network) if name == network + suffix)


def thinned(instance, step):
    """The instance with one in every `step` of its demands, drawn with a fixed seed."""
    document = instance.to_dict()
    names = Random(0).sample(instance.parties.names, len(instance.parties.names) // step)
    demands = {name: document["parties"][name] for name in names}
    paths = {path for demand in demands.values() for path in demand["agents"]}
    for link in document["resources"].values():
        link["agents"] = {path: use for path, use in link["agents"].items() if path in paths}
    links = {name: link for name, link in document["resources"].items() if link["agents"]}
    return fairmesh.Instance(links, demands)


def all_pairs(folder, network):
    nodes = json.loads(Path(folder, f"{network}.json").read_text())["nodes"]
    return list(permutations([node["id"] for node in nodes], 2))


def with_gravity_traffic(folder, network, count):
    """A demand is the product of what its source sends and its target receives."""
    pairs, random = all_pairs(folder, network), Random(0)
    nodes = dict.fromkeys(source for source, _ in pairs)
    sends, receives = ({node: random.expovariate(1) for node in nodes} for _ in range(2))
    rows = [f"{a},{b},{sends[a] * receives[b]!r}\n" for a, b in random.sample(pairs, count)]
    with tempfile.TemporaryDirectory() as scratch:
        demands = Path(scratch, "demands.csv")
        demands.write_text("source,target,demand\n" + "".join(rows))
        return _imported(Path(folder, f"{network}.json"), demands)


def _imported(graph, demands):
    with warnings.catch_warnings(action="ignore"):  # The importer says what it assumes.
        return importers.network(graph, demands=demands, paths=PATHS)


def _mean_load(instance):
    parties = instance.parties
    spread = parties.matrix.sign().T @ (parties.scales / parties.members.sizes)
    return instance.resources.times(spread).mean()
