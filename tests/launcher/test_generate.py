import math

import pytest

from fairmesh import InputError, generate
from fairmesh.inspection import inspect

FAMILIES = [generate.grid, generate.sensors, generate.isp, generate.random]


@pytest.mark.parametrize("family", FAMILIES)
def test_seed_fixes_the_instance(family):
    assert family(seed=1).to_dict() == family(seed=1).to_dict() != family(seed=2).to_dict()


@pytest.mark.parametrize("shape", [(3,), (8,), (2, 2), (5, 5), (3, 4, 5), (3, 3, 3, 3)])
def test_grid_has_the_edges_of_a_grid(shape):
    agents = math.prod(shape)
    edges = sum(agents // side * (side - 1) for side in shape)
    assert inspect(generate.grid(shape), 1).neighbour_pairs == edges
    if min(shape) > 2:
        assert inspect(generate.grid(shape, torus=True), 1).neighbour_pairs == agents * len(shape)


def test_sensor_link_drains_its_sensor_and_its_relay():
    document = generate.sensors(30, relays=5, areas=7, links=3).to_dict()
    assert (len(document["positions"]), len(document["parties"])) == (90, 7)
    for agent in document["positions"]:
        sensor, relay = agent[1:].split("-t")
        drained = {name for name, row in document["resources"].items() if agent in row["agents"]}
        assert drained == {f"sensor{sensor}", f"relay{relay}"}


def test_isp_traffic_uses_a_last_mile_and_a_router_and_serves_one_customer():
    found = inspect(generate.isp(15, links=3), 1)
    assert (found.agents, found.parties) == (90, 15)
    assert (found.resources_per_agent, found.parties_per_agent) == (2, 1)


def test_random_keeps_its_degree_bounds_and_spread():
    instance = generate.random(
        101, resource_size=5, party_size=3, resources_per_agent=4, parties_per_agent=2, spread=1e4
    )
    found = inspect(instance, 1)
    assert (found.agents_per_resource, found.agents_per_party) == (5, 3)
    assert (found.resources_per_agent, found.parties_per_agent) == (4, 2)
    assert 1e3 < instance.resources.values.max() / instance.resources.values.min() <= 1e4


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_smallest_member_of_a_family_exists(family):
    assert len(family(1).parties.names) >= 1


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: generate.grid((10_000, 10_000)),
        lambda: generate.grid((2, 2), torus=True),
        lambda: generate.sensors(0),
        lambda: generate.isp(5.5),
        lambda: generate.random(spread=0.5),
    ],
)
def test_senseless_parameters_are_refused(attempt):
    with pytest.raises(InputError):
        attempt()
