import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fairmesh
from fairmesh import Instance, generate
from fairmesh_protocol.algorithms import Balance, columns
from support.cases import UPLINK, chain, instances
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


def test_each_round_after_the_first_carries_one_number():
    def observe(sender, receiver, number, body):
        if 1 < number <= 60:
            assert len(msgpack.unpackb(body)[2]) == 8
        return body

    Lockstep(chain(4), Balance(60)).run(observe)


def test_parties_far_from_the_bottleneck_get_what_is_left_near_them():
    # One end of a chain is starved. Lexicographic max-min gives the rest 1/2 each.
    document = chain(30).to_dict()
    document["resources"]["narrow"] = {"capacity": 0.001, "agents": {"v000": 1}}
    x = list(fairmesh.solve(Instance.from_dict(document)).x.values())
    assert x[0] == pytest.approx(0.001)
    assert x[1:] == pytest.approx([0.5] * 29, rel=0.02)


@given(instances(agents_max=20))
def test_no_party_could_gain_much_for_free(instance):
    paper, x = Paper(instance), fairmesh.solve(instance, exact=False).x
    rows = list(zip(paper.a.values(), paper.loads(x), strict=True))
    for k, benefit in paper.benefits(x).items():
        for v, gain in paper.c[k].items():
            assert gain * min((1 - load) / row[v] for row, load in rows if v in row) < benefit / 100


def test_agent_that_serves_no_party_takes_nothing():
    assert fairmesh.solve(Instance.from_matrices([[1, 1]], [[1, 0]])).x == {"x0": 1, "x1": 0}


def test_size_of_a_chunk_changes_no_answer(monkeypatch):
    instance = generate.sensors()
    whole = fairmesh.solve(instance).x
    monkeypatch.setattr(columns, "TABLE_SIZE_MAX", 7)
    assert fairmesh.solve(instance).x == whole
