import statistics

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fairmesh
from fairmesh import Instance, generate
from fairmesh.planning.blocks import cut_blocks
from fairmesh_protocol.algorithms import Balance, columns
from support.cases import UPLINK, chain, instances, limited_instances, real_instance
from support.lockstep import Lockstep
from support.paper import Paper

RANDOMS = st.randoms(use_true_random=False)


def test_uplink_worked_by_hand():
    result = fairmesh.solve(Instance.from_dict(UPLINK))
    assert result.x == pytest.approx({"a": 10 / 3, "b": 10 / 3}, rel=2e-3)


@pytest.mark.parametrize("spread", [1, 10, 1e4])
@pytest.mark.parametrize("family", [generate.grid, generate.sensors, generate.isp, generate.random])
def test_every_family_comes_within_a_hundredth(family, spread):
    for seed in range(3):
        instance = family(spread=spread, seed=seed)
        assert fairmesh.solve(instance, exact=False).omega >= 0.99 * Paper(instance).optimum()


@pytest.mark.parametrize(
    "instance",
    [
        generate.grid((7, 7, 7), spread=1),
        generate.random(
            400, resource_size=8, party_size=6, parties_per_agent=3, spread=1e4, seed=1
        ),
        Instance.from_matrices(np.ones((1, 1000)), [[1.3] + [1] * 999]),
    ],
    ids=[
        "a slope across a uniform grid",
        "an expander that oscillates",
        "one slightly better agent",
    ],
)
def test_instance_that_stalls_plain_descent(instance):
    assert fairmesh.solve(instance, exact=False).omega >= 0.99 * Paper(instance).optimum()


def test_longer_run_does_not_start_to_oscillate():
    sizes = {"resource_size": 8, "party_size": 6, "resources_per_agent": 3, "parties_per_agent": 3}
    result = fairmesh.solve(generate.random(300, spread=100, seed=1, **sizes), rounds=1000)
    assert result.omega >= 0.995 * result.optimum


@given(instances(agents_max=30, orders=4), st.sampled_from([1, 2, 3, 10, 60]))
def test_bound_is_never_below_the_optimum_however_short_the_run(instance, rounds):
    paper, result = Paper(instance), fairmesh.solve(instance, rounds=rounds, exact=False)
    assert paper.optimum() * (1 - 1e-9) <= result.upper_bound < np.inf
    assert max(paper.loads(result.x)) <= 1 + 1e-11
    assert result.rounds == rounds + 2


@settings(max_examples=15)
@given(instances(agents_max=24), RANDOMS)
def test_grouping_changes_not_one_bit(instance, rng):
    whole = fairmesh.solve(instance, rounds=60, exact=False)
    assert Lockstep(instance, Balance(60), rng).run().x == whole.x


def test_a_message_has_a_few_numbers_for_each_shared_row_however_wide_it_is():
    """Two blocks of 50 agents share one resource, and nothing else."""
    instance = Instance.from_matrices(np.ones((1, 100)), np.eye(100))
    blocks, sizes = cut_blocks(instance, np.arange(100) // 50, Balance(60)), []

    def observe(sender, receiver, number, body):
        if number <= 60:
            sizes.append(len(msgpack.unpackb(body)[2]) // 8)
        return body

    Lockstep(instance, Balance(60), blocks=blocks).run(observe)
    assert max(sizes) == 5 and statistics.mode(sizes) == 1


def test_parties_far_from_the_bottleneck_get_what_is_left_near_them():
    # One end of a chain is starved. Lexicographic max-min gives the rest 1/2 each.
    document = chain(30).to_dict()
    document["resources"]["narrow"] = {"capacity": 0.001, "agents": {"v000": 1}}
    x = list(fairmesh.solve(Instance.from_dict(document)).x.values())
    assert x[0] == pytest.approx(0.001)
    assert x[1:] == pytest.approx([0.5] * 29, rel=0.02)


@given(instances(agents_max=20))
def test_every_agent_that_serves_a_party_has_a_full_resource(instance):
    paper, x = Paper(instance), fairmesh.solve(instance, exact=False).x
    rows = list(zip(paper.a.values(), paper.loads(x), strict=True))
    for v in {v for gains in paper.c.values() for v in gains}:
        assert max(load for row, load in rows if v in row) > 1 - 1e-8


def test_two_levels_and_a_limit_worked_by_hand():
    """West is held to 1 by its limit, and takes the narrow way so that east has all of the wide."""
    resources = {
        "access": {"capacity": 100, "agents": {"west-narrow": 1, "west-wide": 1}},
        "narrow": {"capacity": 1, "agents": {"west-narrow": 1}},
        "wide": {"capacity": 4, "agents": {"west-wide": 1, "east": 1}},
    }
    parties = {
        "west": {"limit": 1, "agents": {"west-narrow": 1, "west-wide": 1}},
        "east": {"agents": {"east": 1}},
    }
    result = fairmesh.solve(Instance(resources, parties))
    assert result.x == pytest.approx({"east": 4, "west-narrow": 1, "west-wide": 0}, abs=0.01)
    assert result.upper_bound == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("family", [generate.grid, generate.sensors, generate.isp])
def test_every_party_comes_near_its_fair_share(family):
    instance = family(seed=1)
    fair = instance.benefits(fairmesh.solve(instance, "leximin").x)
    assert instance.benefits(fairmesh.solve(instance).x) == pytest.approx(fair, rel=0.03)


@pytest.mark.parametrize("name", ["intel-lab", "metr-la", "abilene", "geant", "germany50", "torus"])
def test_real_network_is_served_fairly(name):
    result = fairmesh.solve(real_instance(name)[0], exact=True)
    assert result.fairness >= 0.97
    assert 0.999 * result.optimum <= result.omega <= result.upper_bound <= 1.02 * result.optimum


@settings(max_examples=10)
@given(limited_instances(), RANDOMS)
def test_grouping_changes_not_one_bit_with_limits(instance, rng):
    whole = fairmesh.solve(instance, rounds=60, exact=False)
    assert Lockstep(instance, Balance(60), rng).run().x == whole.x


def test_lone_agent_with_many_resources_gets_the_same_bits():
    instance = generate.random(6, resource_size=3, resources_per_agent=20, spread=2, seed=1)
    whole = fairmesh.solve(instance, rounds=60, exact=False)
    assert Lockstep(instance, Balance(60)).run().x == whole.x


def test_agent_that_serves_no_party_takes_nothing():
    x = fairmesh.solve(Instance.from_matrices([[1, 1]], [[1, 0]])).x
    assert x == {"x0": pytest.approx(1, rel=1e-14), "x1": 0}


def test_size_of_a_table_changes_no_answer(monkeypatch):
    instance = generate.sensors()
    whole = fairmesh.solve(instance).x
    monkeypatch.setattr(columns, "TABLE_SIZE_MAX", 7)
    assert fairmesh.solve(instance).x == whole
