from collections import Counter, defaultdict
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh import InputError, Instance, generate
from fairmesh.planning.cluster import Cluster
from fairmesh.planning.fault_plans import Plan
from fairmesh.planning.layout import lay_out
from fairmesh.planning.placement import describe_placement, partition, place
from fairmesh.problem.hypergraph import Hypergraph
from fairmesh.remote.hosts import Host
from fairmesh_protocol.algorithms import Safe
from support.cases import chain, instances
from support.paper import Paper


def placed(instance, *hosts):
    used, sites = place(instance, Hypergraph(instance), hosts)
    return describe_placement(instance, [host.name for host in used], sites)


def test_cut_is_as_counted_by_hand_and_far_below_chance():
    instance = generate.grid((40, 40))
    placement = placed(instance, *(Host(str(n)) for n in range(16)))
    home = {agent: host for host, agents in placement.hosts.items() for agent in agents}
    resources, parties = (
        [row for row in rows.values() if len({home[v] for v in row}) > 1]
        for rows in (Paper(instance).a, Paper(instance).c)
    )
    assert all(95 <= count <= 110 for count in Counter(home.values()).values())
    assert (placement.cut_resources, placement.cut_parties) == (len(resources), len(parties))
    assert placement.border_agents == len({v for row in resources + parties for v in row})
    assert len(resources + parties) < 2 * 240  # Squares cut 240 of 3,120 edges, and strips 600.


def parts_of(instance, count):
    return dict(zip(instance.agents, partition(Hypergraph(instance), [1] * count), strict=True))


def rows_of(members):
    return {name: {"agents": dict.fromkeys(agents, 1)} for name, agents in members.items()}


def test_backbone_keeps_each_demand_whole_and_is_cut_between_its_regions():
    """Two regions of six links share one more. The names of demands say nothing of their region."""
    rng, links, demands = np.random.default_rng(0), defaultdict(list), {}
    for number, region in enumerate(rng.permutation(["east", "west"] * 150)):
        demands[f"d{number}"] = paths = [f"d{number}/{n}" for n in range(3)]
        for path in paths:
            for link in rng.choice(6, 3, replace=False):
                links[f"{region}{link}"].append(path)
        links["bridge"].append(paths[0])
    parts = parts_of(Instance(rows_of(links), rows_of(demands)), 2)
    cut = [name for name, row in (links | demands).items() if len({parts[v] for v in row}) > 1]
    assert cut == ["bridge"]


def test_work_is_counted_in_coefficients():
    heavy, light = [f"h{n}" for n in range(10)], [f"l{n}" for n in range(40)]
    links = dict.fromkeys(map(str, range(13)), heavy) | {"thin": light}
    parts = parts_of(Instance(rows_of(links), rows_of({v: [v] for v in heavy + light})), 2)
    assert {parts[v] for v in heavy}.isdisjoint(parts[v] for v in light)


def test_row_of_everyone_does_not_hide_the_shape_of_the_rest():
    names = [f"v{n}" for n in np.random.default_rng(0).permutation(400)]
    links = {f"r{n}": names[n : n + 2] for n in range(399)} | {"budget": names}
    parts = parts_of(Instance(rows_of(links), rows_of({"all": names[:1]})), 4)
    assert sum(parts[a] != parts[b] for a, b in pairwise(names)) == 3


@given(instances(), st.integers(1, 9))
def test_no_part_is_empty_if_there_are_agents_enough(instance, count):
    count = min(count, len(instance.agents))
    assert set(parts_of(instance, count).values()) == set(range(count))


def test_slots_set_shares_and_pins_draw_their_neighbours_along():
    hosts = Host("a", 1, resources=("rv098",)), Host("b", 2), Host("c", 1, agents=("v00[01]",))
    placement, names = placed(chain(100), *hosts), chain(100).agents
    assert placement.hosts == {"a": names[75:], "b": names[25:75], "c": names[:25]}
    assert placement.cut_resources == 2


@given(instances(), st.lists(st.integers(0, 3), min_size=1, max_size=5), st.randoms())
def test_pins_always_hold(instance, slots, rng):
    pins = {v: rng.randrange(len(slots)) for v in instance.agents if rng.random() < 0.5}
    hosts = [
        Host(str(n), count, agents=tuple(v for v in pins if pins[v] == n))
        for n, count in enumerate(slots)
    ]
    found = placed(instance, *hosts).hosts
    assert sorted(v for agents in found.values() for v in agents) == list(instance.agents)
    assert all(v in found[str(n)] for v, n in pins.items())


@pytest.mark.parametrize(
    ("slots", "workers", "expected"),
    [
        ([2, 1], None, [2, 1]),
        ([4, 2], 3, [2, 1]),
        ([None, None], 5, [3, 2]),
        ([1, None], 4, [1, 3]),
    ],
)
def test_no_host_gets_more_workers_than_it_has_slots(slots, workers, expected):
    cluster = Cluster(hosts=[Host(str(n), count) for n, count in enumerate(slots)])
    layout = lay_out(chain(60), None, workers, Safe(), Plan(), cluster)
    assert (
        list(Counter(layout.site_of(blocks[0]) for blocks in layout.workers).values()) == expected
    )


@pytest.mark.parametrize(
    ("hosts", "workers", "complaint"),
    [
        ([Host("a", agents=("w*",))], None, "no such agent"),
        ([Host("a", agents=("v001",)), Host("b", resources=("rv000",))], None, "pinned to both"),
        ([Host("a", 2)], 3, "have 2 slots"),
        ([Host("a", 3, ports=range(80, 82))], None, "needs 3 ports"),
    ],
)
def test_placement_that_cannot_be_honoured_is_refused(hosts, workers, complaint):
    with pytest.raises(InputError, match=complaint):
        lay_out(chain(6), None, workers, Safe(), Plan(), Cluster(hosts=hosts))
