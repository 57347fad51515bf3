"""A service's work stays near a change."""

import os
import signal
import tracemalloc
from random import Random

import psutil
import pytest

import fairmesh
from fairmesh import generate
from fairmesh.planning.deployment import plan_deployment
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.patches import Revision
from fairmesh.serving.registry import Registry
from fairmesh_protocol.algorithms import Safe
from support.cases import chain, real_instance
from support.command import linked_agents, wait_until
from support.optimum import highs_optimum


def capacity(name, value):
    return {"resources": {name: {"capacity": value}}}


def moved(before, after):
    return {agent for agent, value in after.x.items() if before.x[agent] != value}


def torus(side):
    return generate.grid((side, side), torus=True)


def test_averaging_stirs_nothing_beyond_its_horizon_and_gives_a_fresh_runs_answer():
    horizon, messages, calls = 2 * 2 + 1, [], []
    near = {f"v{n:03}" for n in range(20 - horizon, 22 + horizon)}
    for length in (41, 90):
        options = {"radius": 2, "mode": "tasks", "on_value": lambda agent, _: calls.append(agent)}
        with fairmesh.serve(chain(length), "averaging", **options) as service:
            before = service.wait_settled(60)
            calls.clear()
            service.update(capacity("rv020", 0.3))
            after = service.wait_settled(60)
        assert after.x == pytest.approx(fairmesh.solve(service.instance, "averaging", radius=2).x)
        assert {"v020"} <= moved(before, after) == set(calls) <= near
        messages.append(after.messages)
    # Both ways over each link among those agents, for an epoch and perhaps an abandoned start.
    assert 0 < max(messages) <= 2 * 2 * (len(near) + 1) * (after.rounds + 1)


def test_balance_changes_few_values_and_stays_near_the_optimum():
    instance, rng, counts = torus(32), Random(0), []
    with fairmesh.serve(instance, workers=2) as service:
        before = service.wait_settled(60)
        for name in rng.sample(instance.resources.names, 5):
            service.update(capacity(name, rng.choice([0.5, 2])))
            after = service.wait_settled(60)
            counts.append(len(moved(before, after)))
            before = after
    assert sorted(counts)[2] < 300
    assert after.omega >= 0.99 * highs_optimum(service.instance)


def test_small_changes_do_not_add_up_unseen():
    instance, _ = real_instance("intel-lab")
    document = instance.to_dict()["resources"]
    with fairmesh.serve(instance, workers=1) as service:
        prices = service.wait_settled(60).certificate.resource_prices
        name = max(prices, key=prices.get)
        for step in range(1, 16):
            service.update(capacity(name, document[name]["capacity"] * 0.96**step))
            result = service.wait_settled(60)
    assert result.omega >= 0.99 * highs_optimum(service.instance)


def test_frozen_agent_delays_only_the_changes_near_it():
    values, options = {}, {"radius": 1, "mode": "processes", "patience": 600}
    with fairmesh.serve(chain(16), "averaging", on_value=values.__setitem__, **options) as service:
        before = service.wait_settled(60).x
        (spawner,) = psutil.Process().children()
        frozen = sorted(process.pid for process in spawner.children())[1]
        os.kill(frozen, signal.SIGSTOP)
        try:
            service.update(capacity("rv001", 3))
            service.update(capacity("rv013", 3) | {"parties": {"pv013": {"demand": 9}}})
            expected = fairmesh.solve(service.instance, "averaging", radius=1).x
            far = [f"v{n:03}" for n in range(9, 16)]
            assert any(before[v] != pytest.approx(expected[v]) for v in far)
            wait_until(lambda: all(values[v] == pytest.approx(expected[v]) for v in far))
            assert not service.result.settled
        finally:
            os.kill(frozen, signal.SIGCONT)
        assert service.wait_settled(60).x == pytest.approx(expected)


def test_launcher_allocates_no_more_for_a_patch_in_a_larger_network():
    peaks = {}
    for side in (10, 100):
        first = Revision.first(torus(side))
        deployment = plan_deployment(first.instance, Safe(), "workers", 2)
        inputs = InputTracker(deployment, Registry.new(deployment), first, has_callback=True)
        for block in inputs.workers:
            inputs.first_update(block, founded=True)
        newcomer = {"agents": {"new": 1}}
        tracemalloc.start()
        for patch in (capacity("e2_2_0", 2), {"resources": {"e4_4_0": newcomer}}):
            inputs.revise(inputs.revision.patched(patch), down=())
            assert [inputs.next_update(block) for block in list(inputs.untold)]
        peaks[side] = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peaks[100] < 2 * peaks[10]


def test_result_says_what_a_dead_agent_still_holds(uplink_file):
    faults = [{"kind": "crash", "agents": ["a"], "round": 1}]
    with fairmesh.serve(fairmesh.Instance.load(uplink_file), faults=faults, patience=1) as service:
        result = service.wait_settled(60)
    assert result.x["a"] is None and result.reserved == pytest.approx({"uplink": 0.5})


@pytest.mark.parametrize(
    ("weight", "expected"),
    [(1, {"long": 8, "short": 8, "small": 41}), (0.025, {"long": 8, "short": 8, "small": 80})],
)
def test_survivors_share_what_a_dead_agent_does_not_hold(weight, expected):
    """By hand: west gives 8 each, and the other 82 of east go by weight, whoever then dies."""
    resources = {
        "west": {"capacity": 16, "agents": {"long": 1, "short": 1}},
        "east": {"capacity": 90, "agents": {"long": 1, "small": 1, "victim": 1}},
    }
    parties = {name: {"agents": {name: 1}} for name in expected}
    parties["victim"] = {"demand": weight, "agents": {"victim": 1}}
    instance = fairmesh.Instance(resources, parties)
    with fairmesh.serve(instance, mode="processes", patience=2) as service:
        assert service.wait_settled(60).x == pytest.approx(
            expected | {"victim": 82 * weight / (1 + weight)}, rel=0.01
        )
        linked_agents(psutil.Process(), 4)[-1].kill()
        wait_until(lambda: service.result.lost)
        service.update(capacity("west", 16.001))
        after = service.wait_settled(60)
    assert list(after.lost) == ["victim"]
    assert {agent: after.x[agent] for agent in expected} == pytest.approx(expected, rel=0.01)
