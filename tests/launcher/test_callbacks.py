"""A service whose callbacks or readers hang, and whose patches hold typos."""

import json
import signal
import subprocess
import threading
import time

import pytest

import fairmesh
from fairmesh import Instance
from fairmesh.serving.patches import Revision
from support.command import hear_hangups, started, wait_until

# a and b share the west link, and c and d the east. b and c share a link with room to spare.
TWO_LINKS = Instance(
    {
        "west": {"capacity": 30, "agents": {"a": 1, "b": 1}},
        "middle": {"capacity": 1000, "agents": {"b": 1, "c": 1}},
        "east": {"capacity": 30, "agents": {"c": 1, "d": 1}},
    },
    {name.upper(): {"agents": {name: 1}} for name in "abcd"},
)
CUT_EAST = {"resources": {"east": {"capacity": 6}}}


class Limiters(dict):
    """That of agent a hangs while `working` is clear."""

    def __init__(self):
        self.working, self.west = threading.Event(), []
        self.working.set()

    def set(self, agent, value):
        if agent == "a":
            self.working.wait(120)
        self[agent] = value
        self.west.append(self.get("a", 0) + self.get("b", 0))


@pytest.mark.parametrize("options", [{"mode": "tasks"}, {"mode": "processes"}, {"workers": 1}])
def test_stuck_callback_holds_up_only_its_own_grants(options, caplog):
    limiters = Limiters()
    with fairmesh.serve(
        TWO_LINKS, "averaging", radius=3, on_value=limiters.set, **options
    ) as service:
        service.wait_settled(60)
        limiters.working.clear()
        service.update({"parties": {"B": {"demand": 4}, "D": {"demand": 2}}})
        wait_until(lambda: limiters["d"] > 15.1 or limiters["c"] < 14.9)
        service.update(CUT_EAST)
        wait_until(lambda: limiters["c"] + limiters["d"] <= 6 + 1e-8)
        assert 'agent "a" has not returned' in caplog.text and service.result.stuck == ("a",)
        limiters.working.set()
        result = service.wait_settled(60)
    expected = fairmesh.solve(service.instance, "averaging", radius=3).x
    assert result.x == limiters == pytest.approx(expected) and not result.stuck
    assert max(limiters.west) <= 30 + 1e-8


@pytest.mark.parametrize("leaves", [False, True], ids=["stays", "leaves"])
def test_share_of_a_stuck_agent_is_not_given_away_however_long_it_takes(leaves):
    limiters, options = Limiters(), {"rounds": 60, "patience": 3, "workers": 1}
    with fairmesh.serve(TWO_LINKS, on_value=limiters.set, **options) as service:
        service.wait_settled(60)
        limiters.working.clear()
        service.retire("a") if leaves else service.update({"parties": {"B": {"demand": 4}}})
        result = service.wait_settled(60)
        assert (result.status, result.stuck) == ("degraded", ("a",))
        assert limiters["b"] == pytest.approx(15, rel=0.01)
        limiters.working.set()
        wait_until(lambda: limiters["b"] > 23)
    assert max(limiters.west) <= 30 + 1e-8


def test_calls_come_one_at_a_time():
    busy, overlaps = threading.Lock(), []

    def limit(agent, value):
        overlaps.append(not busy.acquire(blocking=False))
        time.sleep(0.01)
        busy.release()

    with fairmesh.serve(TWO_LINKS, mode="processes", on_value=limit, rounds=20) as service:
        service.wait_settled(60)
    assert overlaps and not any(overlaps)


def test_reader_of_results_that_hangs_delays_no_cut():
    limiters, reading = Limiters(), threading.Event()

    def on_result(result, instance):
        if result.revision:
            reading.wait(120)

    with fairmesh.serve(TWO_LINKS, "safe", on_value=limiters.set, on_result=on_result) as service:
        service.update({"resources": {"west": {"capacity": 2}}})
        wait_until(lambda: limiters["a"] == pytest.approx(1))
        service.update(CUT_EAST)
        wait_until(lambda: limiters["d"] == pytest.approx(3))
        reading.set()
        assert service.wait_settled(60).revision == 2


@pytest.fixture
def file(tmp_path):
    TWO_LINKS.save(path := tmp_path / "links.json")
    return path


def test_command_names_a_callback_that_hangs_beside_its_agent_and_goes_on(file, tmp_path):
    (tmp_path / "hook.py").write_text(
        "import time\ndef apply(agent, value):\n    time.sleep(3600 * (agent == 'a'))\n"
        f"    open({str(tmp_path)!r} + '/' + agent, 'a').write(f'{{value:.3f}} ')\n"
    )
    flags = ("--on-value", f"{tmp_path}/hook.py:apply", "--workers", 1, "--algorithm", "safe")
    with started("serve", file, *flags, stdin=subprocess.PIPE) as service:
        assert 'Warning: the callback of agent "a" has not' in service.stderr.readline()
        print(json.dumps(CUT_EAST), '{"retire": ["c"]}', sep="\n", file=service.stdin, flush=True)
        wait_until(lambda: (tmp_path / "d").exists() and "6.000" in (tmp_path / "d").read_text())
        assert (tmp_path / "c").read_text().endswith(" 0.000 ")
        service.terminate()
        assert service.wait(60) == 0


@pytest.mark.parametrize(
    ("patch", "doubt"),
    [
        ({"resources": {"eastt": None}}, 'no resource "eastt" to remove. Did you mean "east"?'),
        ({"parties": {"AA": None}}, 'no party "AA" to remove. Did you mean "A"?'),
        ({"resources": {"east": {"agents": {"dd": None}}}}, '"dd" to remove. Did you mean "d"?'),
        ({"resources": {"eastt": {"agents": {"d": None}}}}, 'no agent. Did you mean "east"?'),
        ({"resources": {"east": {"agents": {"dd": 2}}}}, 'serves no party. Did you mean "d"?'),
        ({"resources": {"east": {"d": None}}}, 'no "d" to remove. An agent goes inside "agents".'),
        ({"resourses": None}, 'Did you mean "resources"?'),
        ({"positions": {"z": None}}, 'agent "z" has no position'),
        ({"resources": {"middle": None, "east": {"Capacity": None}}}, None),
        (
            {"resources": {"east": {"agents": {"e": 1}}}, "parties": {"D": {"agents": {"e": 1}}}},
            None,
        ),
    ],
)
def test_patch_that_looks_mistyped_is_accepted_with_a_doubt(patch, doubt):
    first = Revision.first(TWO_LINKS)
    assert [doubt in found for found in first.doubts(first.patched(patch))] == [True] * bool(doubt)


def test_command_warns_of_a_typo_and_says_why_sighup_stops_it(file):
    options = {"stdin": subprocess.PIPE, "preexec_fn": hear_hangups}
    with started("serve", file, "--json", **options) as service:
        print('{"resources": {"eastt": null}}', file=service.stdin, flush=True)
        assert service.stderr.readline().startswith("Warning: revision 1: there is no resource")
        service.send_signal(signal.SIGHUP)
        assert (service.wait(60), service.stderr.read()) == (129, "Stopped by SIGHUP.\n")


def test_command_goes_on_under_nohup(file):
    def ignore_hangups():
        signal.signal(signal.SIGHUP, signal.SIG_IGN)

    options = {"stdin": subprocess.PIPE, "preexec_fn": ignore_hangups}
    with started("serve", file, "--json", **options) as service:
        service.stdout.readline()
        service.send_signal(signal.SIGHUP)
        print(json.dumps(CUT_EAST), file=service.stdin, flush=True)
        assert any(json.loads(line)["revision"] == 1 for line in service.stdout)


def test_command_says_that_its_output_was_closed(file):
    with started("serve", file, "--json", stdin=subprocess.PIPE) as service:
        service.stdout.readline()
        service.stdout.close()
        print(json.dumps(CUT_EAST), file=service.stdin, flush=True)
        assert service.wait(60) == 1
        (line,) = service.stderr.read().splitlines()
    assert "standard output" in line
