"""--trace, held to what callbacks were given, and judged by the checker."""

import json
import os
import resource
import signal
import subprocess
import time

import pytest
import trio

import fairmesh
from fairmesh import InputError, Instance
from fairmesh.running.pool import ProcessPool
from fairmesh.serving.callbacks import CallbackMonitor
from fairmesh_runtime.agent.callbacks import CallbackRunner
from support.cases import UPLINK
from support.command import fairmesh as command
from support.command import started, succeeds, wait_until
from support.limiters import LoggedLimiters
from support.remote import VALLEY

PAIR = Instance.from_dict(UPLINK)
JOIN = {"resources": {"uplink": {"agents": {"c": 2}}}, "parties": {"c": {"agents": {"c": 1}}}}
CUT = {"resources": {"uplink": {"capacity": 5}}}


def events(path, kind):
    lines = map(json.loads, path.read_text().splitlines()[1:])
    return [line for line in lines if line["event"] == kind]


def values(path):
    return [(event["agent"], event["value"]) for event in events(path, "value")]


def by_agent(pairs):
    return sorted(pairs, key=lambda pair: pair[0])


def require_passing(instance, path):
    verdict = fairmesh.check(instance, trace=path)
    assert verdict.passed, verdict.failures
    assert verdict.max_load == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize("mode", ["tasks", "processes", "workers"])
def test_trace_of_a_run_leads_from_the_safe_values_to_the_result(tmp_path, mode):
    path, valley = tmp_path / "trace", Instance.load(VALLEY)
    result = fairmesh.run(valley, mode=mode, rounds=30, trace=path, exact=False)
    require_passing(valley, path)
    assert dict(reversed(values(path))) == pytest.approx(fairmesh.solve(valley, "safe").x)
    assert dict(values(path)) == result.x


def test_trace_of_a_run_has_the_values_of_agents_that_crash_and_restart(tmp_path):
    plan = [
        {"kind": "restart", "agents": ["a"], "round": 32, "duration": 0},
        {"kind": "crash", "agents": ["b"], "round": 32},
    ]
    result = fairmesh.run(PAIR, mode="processes", rounds=30, faults=plan, trace=tmp_path / "t")
    require_passing(PAIR, tmp_path / "t")
    assert dict(values(tmp_path / "t")) == {"a": result.x["a"], "b": 2.5} and result.x["a"] < 4


@pytest.mark.parametrize(
    ("mode", "where"),
    [("tasks", "here"), ("processes", "beside"), ("workers", "beside"), ("processes", None)],
)
def test_trace_of_a_service_has_each_call_once_and_no_overload(tmp_path, mode, where):
    path, seen = tmp_path / "trace", []
    limiters = LoggedLimiters(tmp_path, after="time.sleep(0.03 * (value < last.get(agent, 0)))")
    on_value = {"here": lambda *call: seen.append(call), "beside": limiters.on_value}.get(where)
    with fairmesh.serve(PAIR, mode=mode, rounds=40, on_value=on_value, trace=path) as service:
        for patch in (JOIN, CUT, {"parties": {"c": {"demand": 5}}}):
            service.wait_settled(60)
            service.update(patch)
        service.retire("b")
        result = service.wait_settled(60)
    require_passing(PAIR, path)
    assert dict(values(path)) == result.x | {"b": 0}
    if where:
        assert by_agent(values(path)) == by_agent(seen or limiters.calls)
    last = events(path, "status")[-1]
    assert (last["revision"], last["settled"], last["status"]) == (4, True, "ok")


@pytest.mark.parametrize("kind", ["run", "service", "service with callbacks"])
def test_order_is_true_though_the_givers_reports_come_late(tmp_path, monkeypatch, kind):
    late = []

    async def pass_on(pool, hear=ProcessPool._hear):
        await trio.sleep(0.2)
        hear(pool, 0, late.pop(0))

    def hear_a_late(pool, worker, report, hear=ProcessPool._hear):
        if worker == 0:
            late.append(report)
            pool._background.start_soon(pass_on, pool)
        else:
            hear(pool, worker, report)

    monkeypatch.setattr(ProcessPool, "_hear", hear_a_late)
    options = {"mode": "processes", "rounds": 40, "trace": tmp_path / "trace"}
    if kind == "run":
        fairmesh.run(PAIR, **options)
    else:
        on_value = LoggedLimiters(tmp_path).on_value if "callbacks" in kind else None
        with fairmesh.serve(PAIR, on_value=on_value, **options) as service:
            service.wait_settled(60)
    require_passing(PAIR, tmp_path / "trace")
    assert [agent for agent, _ in values(tmp_path / "trace")[2:4]] == ["a", "b"]


def test_trace_shows_a_service_that_does_not_wait_for_its_callback(tmp_path, monkeypatch):
    async def hasty(self, values):
        runner = CallbackRunner(self._runner._callback, lambda: None)
        self._supervisor.tasks.start_soon(runner.run)
        self._supervisor.tasks.start_soon(runner.apply, values)

    def limit(agent, value):
        time.sleep(0.5 * (agent == "a" and value < 5))

    monkeypatch.setattr(CallbackMonitor, "apply", hasty)
    with fairmesh.serve(PAIR, rounds=40, on_value=limit, trace=tmp_path / "trace") as service:
        service.wait_settled(60)
        wait_until(lambda: len(values(tmp_path / "trace")) >= 4)
    verdict = fairmesh.check(PAIR, trace=tmp_path / "trace")
    assert not verdict.passed and verdict.max_load == pytest.approx(7 / 6, rel=0.01)


def test_fall_that_is_stuck_is_written_when_it_returns(tmp_path):
    held = f"agent == 'a' and value < 2 and not os.path.exists('{tmp_path}/go')"
    limiters = LoggedLimiters(tmp_path, f"while {held}: time.sleep(0.01)")
    options = {"mode": "processes", "rounds": 40, "patience": 2, "on_value": limiters.on_value}
    with fairmesh.serve(PAIR, trace=(path := tmp_path / "trace"), **options) as service:
        before = service.wait_settled(60).x["a"]
        service.update(CUT)
        result = service.wait_settled(60)
        assert (result.status, result.stuck) == ("degraded", ("a",))
        assert dict(values(path))["a"] == before and events(path, "status")[-1]["stuck"] == ["a"]
        (tmp_path / "go").touch()
        wait_until(lambda: service.wait_settled(60).status == "ok")
    require_passing(PAIR, path)
    assert dict(values(path)) == pytest.approx({"a": 5 / 3, "b": 5 / 3}, rel=0.05)


def test_rise_is_written_even_if_its_process_dies_in_the_call(tmp_path):
    limiters = LoggedLimiters(tmp_path, after="agent == 'b' and value > 3 and os._exit(1)")
    options = {"mode": "processes", "rounds": 40, "on_value": limiters.on_value}
    with fairmesh.serve(PAIR, trace=tmp_path / "trace", **options) as service:
        wait_until(lambda: service.wait_settled(60).lost)
        assert dict(values(tmp_path / "trace"))["b"] > 3
        service.retire("b")
        service.wait_settled(60)
    require_passing(PAIR, tmp_path / "trace")
    assert by_agent(values(tmp_path / "trace")) == by_agent(limiters.calls)


def test_dead_agent_with_no_callback_counts_until_it_is_retired(tmp_path):
    plan, path = [{"kind": "crash", "agents": ["b"], "round": 1}], tmp_path / "trace"
    with fairmesh.serve(PAIR, rounds=40, faults=plan, trace=path) as service:
        service.update(CUT)
        wait_until(lambda: service.wait_settled(60).lost)
        assert dict(values(path))["b"] > 0
        service.retire("b")
        service.wait_settled(60)
    require_passing(PAIR, path)
    assert dict(values(path)) == pytest.approx({"a": 5, "b": 0})


def test_killed_command_leaves_a_trace_and_so_does_its_restart(tmp_path):
    PAIR.save(instance := tmp_path / "pair.json")
    flags = ("--state", tmp_path / "state", "--trace", (path := tmp_path / "trace"), "--json")
    grown = JOIN | {"resources": {"uplink": {"capacity": 50, "agents": {"c": 2}}}}
    for patch in (json.dumps(grown), ""):
        with started("serve", instance, *flags, stdin=subprocess.PIPE) as service:
            print(patch, file=service.stdin, flush=True)
            results = map(json.loads, service.stdout)
            x = next(each["x"] for each in results if each["settled"] and each["revision"])
            service.send_signal(signal.SIGKILL)
        assert dict(values(path)) == x
        succeeds("check", instance, "--trace", path)


def test_full_disk_ends_the_trace_at_a_whole_line_and_stops_nothing(tmp_path):
    PAIR.save(instance := tmp_path / "pair.json")
    flags = ("--trace", (path := tmp_path / "trace"), "--json", "--algorithm", "safe")
    with started("serve", instance, *flags, stdin=subprocess.PIPE) as service:
        results = map(json.loads, service.stdout)
        next(each for each in results if each["settled"])
        before = path.read_text()
        service.rlimit(resource.RLIMIT_FSIZE, (len(before) + 20, resource.RLIM_INFINITY))
        print(json.dumps(CUT), file=service.stdin, flush=True)
        assert next(each for each in results if each["revision"])["x"]["a"] == pytest.approx(2.5)
        assert "The trace ends here" in service.stderr.readline()
    assert path.read_text() == before


def test_pipe_that_no_one_reads_ends_the_trace(monkeypatch):
    monkeypatch.setattr("fairmesh.running.tracing.PIPE_SECONDS", 0.1)
    ends, grid = os.pipe(), fairmesh.generate.grid((40, 40))
    with pytest.warns(UserWarning, match="not being read"):
        fairmesh.run(grid, "safe", workers=1, exact=False, trace=f"/dev/fd/{ends[1]}")
    for end in ends:
        os.close(end)


@pytest.mark.parametrize("verb", ["run", "serve"])
def test_trace_overwrites_no_input(tmp_path, verb):
    PAIR.save(instance := tmp_path / "pair.json")
    done = command(verb, instance, "--trace", instance, stdin=subprocess.DEVNULL)
    assert done.returncode == 2 and Instance.load(instance).to_dict() == PAIR.to_dict()


def test_bad_path_is_refused_before_any_call(tmp_path):
    limiters = LoggedLimiters(tmp_path)
    for path in ("missing/trace", "hook.py", "service.db", "block-0.journal", "."):
        options = {"state": tmp_path, "on_value": limiters.on_value, "trace": tmp_path / path}
        with pytest.raises(InputError, match=str(tmp_path / path)), fairmesh.serve(PAIR, **options):
            pass
    assert not limiters.calls
