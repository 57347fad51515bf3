"""A service over real sockets and processes."""

import json
import os
import pty
import signal
import subprocess
import time
from random import Random

import psutil
import pytest
from msgspec.structs import replace

import fairmesh
from fairmesh import InputError, Instance, RunError, generate
from fairmesh.chaos.random_patches import draw_patch
from fairmesh.serving.patches import Revision
from fairmesh.serving.reports import Reports
from support.cases import NUDGE, UPLINK, chain, packing
from support.command import alive, started, wait_until
from support.remote import VALLEY

PAIR = Instance.from_dict(UPLINK)
NEWCOMER = {
    "resources": {"uplink": {"agents": {"c": 2}}},
    "parties": {"west": {"agents": {"c": 1}}},
}


def settled(service, wanted=lambda result: True):
    return wait_until(lambda: wanted(result := service.wait_settled(60)) and result)


def agent_processes():
    """In the order in which they were started."""
    (spawner,) = psutil.Process().children()
    return sorted(spawner.children(), key=lambda process: process.pid)


@pytest.mark.parametrize("mode", ["tasks", "processes", "workers"])
def test_no_load_exceeds_1_and_each_revision_settles_near_its_optimum(mode, tmp_path):
    instance, rng, trace = generate.isp(3), Random(mode), tmp_path / "trace"
    revision = Revision.first(instance)
    with fairmesh.serve(instance, mode=mode, trace=trace) as service:
        for _ in range(6):
            revision = revision.patched(patch := draw_patch(rng, revision, 16))
            assert service.update(patch) == revision.number
            result = settled(service)
            assert result.revision == revision.number and result.status == "ok"
            assert result.omega >= 0.99 * fairmesh.solve(revision.instance, "exact").omega
    assert fairmesh.check(instance, trace=trace).passed
    assert psutil.Process().children() == []


@pytest.mark.parametrize("on_result", [None, lambda *_: None])
def test_settled_values_that_overload_are_an_error_and_not_a_hang(monkeypatch, on_result):
    def inflating(self, report, homes, note=Reports.note):
        factor = 2 if report.revision else 1
        note(self, replace(report, values={v: factor * x for v, x in report.values.items()}), homes)

    monkeypatch.setattr(Reports, "note", inflating)
    with (
        pytest.raises(RunError, match='"uplink" is overloaded'),
        fairmesh.serve(PAIR, "safe", on_result=on_result) as service,
    ):
        service.update({"resources": {"uplink": {"capacity": 5}}})
        service.wait_settled(20)


@pytest.mark.parametrize(
    ("instance", "algorithm", "options"),
    [
        (chain(5), "safe", {}),
        (chain(5), "averaging", {"radius": 1, "fill": True}),
        (chain(5), NUDGE, {"rounds": 3}),
        (packing(chain(5)), "averaging", {"oblivious": True}),
    ],
)
def test_service_ends_up_with_the_answer_of_a_run(instance, algorithm, options):
    party = instance.parties.names[-1]
    patch = {
        "resources": {"rv001": {"capacity": 3, "agents": {"w": 2}}},
        "parties": {party: {"agents": {"w": 1}}},
    }
    with fairmesh.serve(instance, algorithm, **options) as service:
        service.update(patch)
        expected = fairmesh.solve(service.instance, algorithm, **options).x
        assert settled(service).x == pytest.approx(expected, rel=1e-9)


def test_small_change_takes_a_fraction_of_the_rounds_and_a_burst_is_merged():
    with fairmesh.serve(generate.grid((6, 6), torus=True), workers=2) as service:
        cold = settled(service)
        service.update({"resources": {"e0_0_0": {"capacity": 1.05}}})
        assert settled(service).rounds < cold.rounds / 4
        for step in range(20):
            service.update({"resources": {"e0_0_0": {"capacity": 1 + step / 100}}})
        assert settled(service).revision == 21


@pytest.mark.parametrize("mode", ["tasks", "workers"])
def test_only_agents_within_the_horizon_solve_again(mode):
    with fairmesh.serve(chain(30), "averaging", radius=2, mode=mode) as service:
        assert settled(service).solves == 30
        service.update({"parties": {"pv015": {"demand": 2}}})
        assert settled(service).solves == 5


@pytest.mark.parametrize("mode", ["tasks", "processes", "workers"])
def test_capacity_moves_only_after_the_callback_has_let_go_of_it(mode):
    rates, loads = {}, []

    def limit(agent, value):
        if value < rates.get(agent, 0):
            time.sleep(0.05)  # Time enough for a grant that did not wait to arrive.
        rates[agent] = value
        loads.append(rates.get("a", 0) + 2 * rates.get("b", 0) + 2 * rates.get("c", 0))

    with fairmesh.serve(PAIR, mode=mode, rounds=60, on_value=limit) as service:
        assert settled(service).x == rates
        service.update(NEWCOMER)
        assert settled(service).x == rates == pytest.approx(dict.fromkeys("abc", 2), rel=0.01)
        service.retire("b")
        assert settled(service).x | {"b": 0} == rates
        assert rates["a"] == pytest.approx(10 / 3, rel=0.01)
    assert max(loads) <= 10 + 1e-8


def test_callback_can_run_beside_the_agent(tmp_path):
    (tmp_path / "hook.py").write_text(
        "import os\ndef apply(agent, value):\n"
        f"    open({str(tmp_path)!r} + '/' + agent, 'w').write(f'{{os.getpid()}} {{value!r}}')\n"
    )
    with fairmesh.serve(PAIR, mode="processes", on_value=f"{tmp_path}/hook.py:apply") as service:
        x, pids = settled(service).x, [process.pid for process in agent_processes()]
    assert [(tmp_path / v).read_text() for v in x] == [
        f"{p} {x[v]!r}" for p, v in zip(pids, x, strict=True)
    ]


def test_callback_that_fails_stops_the_service_before_its_share_moves():
    applied = []

    def stuck(value):
        if applied:
            raise OSError("the limiter is stuck")
        applied.append(value)

    callbacks, other = {"a": stuck, "b": lambda value: other.append(value)}, []
    with (
        pytest.raises(RunError, match=r'"a" failed: OSError'),
        fairmesh.serve(PAIR, on_value=callbacks) as service,
    ):
        service.wait_settled(60)
    assert (applied, other) == ([5], [2.5])
    with pytest.raises(RunError):
        service.update({})


@pytest.mark.parametrize("journal", ["whole", "torn", "missing"])
def test_killed_agent_comes_back_and_recovers_its_part(tmp_path, journal):
    values, seen = [], []
    options = {"mode": "processes", "state": tmp_path, "on_value": {"a": values.append}}
    options["on_result"] = lambda result, _: seen.append(result)
    with fairmesh.serve(PAIR, rounds=60, **options) as service:
        first, path = settled(service), tmp_path / "block-0.journal"
        if journal == "torn":
            path.write_bytes(path.read_bytes()[:-3])
        elif journal == "missing":
            path.unlink()
        agent_processes()[0].kill()
        wait_until(lambda: any(result.lost for result in seen))
        after = settled(service, lambda result: result.status == "ok" and result is not first)
    assert after.x == pytest.approx(first.x, rel=1e-3)
    assert (0 in values) == (journal != "whole") and max(values[1:]) < 3.4


def test_result_tells_which_faults_struck_and_who_came_back_in_its_revision():
    plan = [
        {"kind": "restart", "agents": ["b"], "round": 3, "duration": 0.1},
        {"kind": "crash", "agents": ["a"], "time": 3600},
    ]
    with fairmesh.serve(PAIR, rounds=20, faults=plan) as service:
        first = settled(service, lambda result: result.status == "ok")
        service.update(NEWCOMER)
        second = settled(service)
    assert (first.restarted, second.restarted) == (("b",), ())
    for result in (first, second):
        assert [(fault.kind, fault.struck) for fault in result.faults] == [
            ("restart", ("b",)),
            ("crash", ()),
        ]


def test_dead_agents_share_stays_frozen_until_it_is_retired():
    with fairmesh.serve(PAIR, mode="processes", rounds=60) as service:
        settled(service)
        agent_processes()[1].kill()
        degraded = settled(service, lambda result: result.status == "degraded")
        assert degraded.x == {"a": pytest.approx(10 / 3, rel=0.01), "b": None}
        assert "signal 9" in degraded.lost["b"]
        with pytest.raises(InputError, match="no agent"):
            service.retire("z")
        service.retire("b")
        assert settled(service).x == {"a": pytest.approx(10)}


@pytest.mark.parametrize(
    ("algorithm", "options", "rounds"), [("balance", {"rounds": 60}, 64), ("averaging", {}, 8)]
)
def test_scrambled_agent_plays_another_epoch_by_itself(algorithm, options, rounds):
    plan = [{"kind": "scramble", "agents": ["a"], "round": rounds}]
    with fairmesh.serve(PAIR, algorithm, faults=plan, **options) as service:
        result = settled(service)
    assert result.rounds > rounds and result.x == pytest.approx(
        {"a": 10 / 3, "b": 10 / 3}, rel=0.01
    )


def test_capacity_that_a_partition_strands_comes_back():
    """It falls just before a's grant to b would leave."""
    seen, plan = [], [{"kind": "partition", "agents": ["a"], "round": 8, "duration": 7}]
    options = {"faults": plan, "patience": 4, "on_result": lambda result, _: seen.append(result)}
    with fairmesh.serve(PAIR, "averaging", **options) as service:
        wait_until(lambda: any(result.cuts and result.x["b"] == 2.5 for result in seen))
        assert settled(service, lambda result: result.status == "ok").omega == pytest.approx(10 / 3)


def test_idle_service_sends_only_heartbeats():
    def quiet_for_a_second():
        def wakings():
            return sum(process.num_ctx_switches().voluntary for process in agent_processes())

        before = wakings()
        time.sleep(1)
        return wakings() == before

    with fairmesh.serve(chain(4), mode="processes", patience=600) as service:
        settled(service)
        assert wait_until(quiet_for_a_second, 10)


def test_command_takes_patches_refuses_bad_ones_outlasts_its_input_and_stops_cleanly(tmp_path):
    lines = [
        '{"resources": {"fibre": {"capacity": 20}}}',
        "",
        '{"resources": {"fibre": {"capacity": -1}}}',
        '{"resources":',
        '{"retire": ["school/west"]}',
    ]
    flags = ("--json", "--out", tmp_path / "last.json")
    with started("serve", VALLEY, *flags, stdin=subprocess.PIPE) as command:
        command.stdin.write("\n".join(lines))
        command.stdin.close()
        for line in command.stdout:
            if (result := json.loads(line))["settled"] and result["revision"] == 2:
                break
        family = command.children(recursive=True)
        assert len(alive([command, *family])) > 2
        command.send_signal(signal.SIGTERM)
        assert command.wait(60) == 0 and not alive(family)
        refusals = command.stderr.read().splitlines()
    assert "school/west" not in result["x"] and result["omega"] >= 0.99 * result["upper_bound"]
    assert json.loads((tmp_path / "last.json").read_text()) == result
    assert "line 3: the capacity" in refusals[0] and "line 4" in refusals[1] and len(refusals) == 2


@pytest.mark.parametrize("opened", [os.pipe, pty.openpty], ids=["lines", "terminal"])
def test_command_shows_the_figures_of_each_revision(opened):
    ours, theirs = opened()
    options = {"stdin": subprocess.PIPE, "stdout": theirs, "env": os.environ | {"TERM": "xterm"}}
    with started("serve", VALLEY, "--algorithm", "safe", **options) as command:
        os.close(theirs)
        print('{"retire": ["school/west"]}', file=command.stdin, flush=True)
        shown = b""
        with os.fdopen(ours, "rb", buffering=0) as screen:
            while b"1, settled" not in shown or b"Agents up" not in shown.split(b"1, settled")[1]:
                shown += screen.read(2**16) or pytest.fail(command.stderr.read())
            command.terminate()
            assert command.wait(60) == 0
    left = len(Instance.load(VALLEY).agents) - 1
    assert all(fact in shown.decode() for fact in ("ω", "Bound", "load", f"{left} of {left}"))


def test_names_that_are_not_unicode_are_served_and_kept(tmp_path):
    """os.listdir gives such names."""
    odd, calls = "é\udc80", {}
    instance = fairmesh.Instance(
        {odd: {"agents": {odd: 1, "b": 1}}}, {v: {"agents": {v: 1}} for v in (odd, "b")}
    )
    options = {"mode": "processes", "state": tmp_path, "on_value": calls.__setitem__}
    with fairmesh.serve(instance, **options) as service:
        service.update({"resources": {odd: {"capacity": 4}}})
        service.wait_settled(60)
    with fairmesh.serve(instance, **options) as service:
        assert service.wait_settled(60).x == calls == pytest.approx({odd: 2, "b": 2})
