"""Instances for tests: worked by hand, drawn at random, or real."""

import json
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import strategies as st

from fairmesh import Instance

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
NUDGE = f"{ROOT}/examples/nudge.py:nudge"
REAL_INSTANCES = ["intel-lab", "metr-la", "abilene", "geant", "germany50", "torus", "expander"]

# a + 2b ≤ 10, so the optimum is a = b = 10/3. The safe rule gives a = 5 and b = 2.5.
UPLINK = {
    "version": 1,
    "resources": {"uplink": {"capacity": 10, "agents": {"a": 1, "b": 2}}},
    "parties": {"north": {"demand": 1, "agents": {"a": 1}}, "south": {"agents": {"b": 1}}},
    "positions": {"a": [0, 0], "b": [1, 0]},
}

# North can use 2, which leaves 8 of the link. South's spare is down, and west is idle.
OUTAGE = {
    "version": 2,
    "resources": {
        "link": {"capacity": 10, "agents": {"n": 1, "s": 1, "w": 1}},
        "spare": {"capacity": 0, "agents": {"s2": 1}},
    },
    "parties": {
        "north": {"demand": 1, "limit": 2, "agents": {"n": 1}},
        "south": {"demand": 4, "agents": {"s": 1, "s2": 1}},
        "west": {"demand": 0, "agents": {"w": 1}},
    },
}


def shared(relative):
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"../shared/{relative} is absent")
    return path


def real_instance(name):
    """The instance, and what an independent solver found for it."""
    expected = json.loads(shared("instances/expected.json").read_text())[name]
    return Instance.load(shared(f"instances/{name}.json")), expected


def chain(length):
    """Agents in a line, each sharing a resource with the next, and each a party of its own."""
    names = [f"v{n:03}" for n in range(length)]
    return Instance(
        {f"r{a}": {"agents": {a: 1, b: 1}} for a, b in pairwise(names)},
        {f"p{a}": {"agents": {a: 1}} for a in names},
    )


def packing(instance):
    """The same agents and resources, with all benefits going to one party."""
    gains = instance.parties.matrix.sum(axis=0)[None]
    return Instance.from_matrices(instance.resources.matrix, gains, agents=instance.agents)


@st.composite
def instances(draw, agents_max=14, orders=2):
    """Rows join agents that are close on a ring, so that balls need not cover everything."""
    count = draw(st.integers(1, agents_max))
    rng = draw(st.randoms(use_true_random=False))

    def row(first):
        members = {first} | {(first + rng.randint(0, 3)) % count for _ in range(rng.randint(0, 3))}
        return {
            "agents": {f"v{v:02}": 10 ** (orders * (rng.random() - 0.5)) for v in sorted(members)}
        }

    resources = {}
    for agent in range(count):
        if rng.random() < 0.3 or all(f"v{agent:02}" not in r["agents"] for r in resources.values()):
            resources[f"r{agent}"] = row(agent)
    parties = {f"p{k}": row(rng.randrange(count)) for k in range(rng.randint(1, count))}
    return Instance(resources, parties)


@st.composite
def limited_instances(draw, agents_max=10):
    """With limits, idle parties and resources that are down, and at times nothing else."""
    document, rng = draw(instances(agents_max)).to_dict(), draw(st.randoms(use_true_random=False))
    zeros = draw(st.sampled_from([0, 0.15, 0.15, 0.6]))
    for resource in document["resources"].values():
        if rng.random() < zeros:
            resource["capacity"] = 0
    for party in document["parties"].values():
        party["demand"] = 0 if rng.random() < zeros else rng.uniform(0.5, 2)
        if rng.random() < 0.6:
            party["limit"] = 0 if rng.random() < zeros / 2 else 10 ** rng.uniform(-2, 1)
    return Instance.from_dict(document)
