"""A service whose launcher, workers or readers stall: it goes on, or says that it cannot."""

import json
import os
import signal
import subprocess
import time

import pytest

import fairmesh
from fairmesh import Instance, generate
from support.cases import UPLINK
from support.command import alive, started, wait_until
from support.limiters import LoggedLimiters
from support.web import capacity, listening


def workers_of(launcher):
    (spawner,) = launcher.children()
    return spawner.children()


@pytest.fixture
def command(tmp_path):
    Instance.from_dict(UPLINK).save(tmp_path / "uplink.json")
    return ("serve", tmp_path / "uplink.json", "--rounds", 60, "--patience", 1.5)


def test_local_agents_outwait_a_stalled_launcher_and_keep_their_values(command, tmp_path):
    limiters = LoggedLimiters(tmp_path)
    with listening(*command, "--on-value", limiters.on_value) as site:
        site.settled()
        workers, before = workers_of(site.process), limiters.calls
        site.process.send_signal(signal.SIGSTOP)
        time.sleep(3)
        site.process.send_signal(signal.SIGCONT)
        assert alive(workers) == workers and limiters.calls == before
        assert site.patch(capacity(3), wait=60).json()["settled"]
        assert limiters.rates == pytest.approx({"a": 1, "b": 1}, rel=0.01)


def test_worker_that_stalls_is_replaced_even_with_no_state_folder(command, tmp_path):
    limiters = LoggedLimiters(tmp_path)
    with listening(*command, "--on-value", limiters.on_value, "--workers", 1) as site:
        site.settled()
        (worker,) = workers_of(site.process)
        worker.suspend()
        assert site.patch(capacity(3), wait=60).json()["settled"]
        assert limiters.rates == pytest.approx({"a": 1, "b": 1}, rel=0.01) and not alive([worker])
    assert "will be restarted" in site.errors[0] and 'back: "a", "b"' in site.errors[-1]


def test_service_with_no_agent_running_says_so_on_every_channel(command):
    with listening(*command, "--workers", 1) as site:
        site.settled()
        with site.events() as events:
            assert next(events)[1]["status"] == "ok"
            workers_of(site.process)[0].kill()
            event = next(event for _, event in events if event["status"] != "ok")
        answer = site.patch(capacity(1), wait=2).json()
        status, result = site.get("/status").json(), site.get("/result").json()
        assert not any(each["settled"] for each in (event, answer, status, result))
        assert answer["warnings"] == [status["trouble"]] and "no agent" in status["trouble"]
        assert (status["revision"], status["status"]) == (0, result["status"]) == (0, "degraded")
        assert site.get("/healthz").status_code == 503
        assert site.metrics()["healthy"] == site.metrics()["settled"] == 0
    assert "nothing is enforced" in site.errors[0] and "revision 1 cannot" in site.errors[1]


@pytest.mark.parametrize("on_result", [None, lambda *_: None])
def test_waiting_ends_once_a_plan_has_crashed_every_agent(tmp_path, on_result):
    options = {"faults": [{"kind": "crash", "agents": ["a", "b"], "round": 2}], "state": tmp_path}
    with fairmesh.serve(Instance.from_dict(UPLINK), on_result=on_result, **options) as service:
        result = service.wait_settled(60)
    assert (result.settled, result.status, sorted(result.lost)) == (False, "degraded", ["a", "b"])


def test_patches_take_effect_while_output_and_log_go_unread_from_the_start(tmp_path):
    (grid := generate.grid((4, 4))).save(tmp_path / "grid.json")
    limiters, (reader, writer) = LoggedLimiters(tmp_path), os.pipe()
    os.set_blocking(writer, False)
    os.write(writer, bytes(2**20))  # As full as a large network's first result would leave it.
    os.set_blocking(writer, True)
    flags = ("--json", "--algorithm", "safe", "--on-value", limiters.on_value)
    pipes = {"stdin": subprocess.PIPE, "stdout": writer, "stderr": writer}
    with started("serve", tmp_path / "grid.json", *flags, **pipes) as service:
        outage = capacity(0, grid.resources.names[0])
        print(
            "{",
            json.dumps(capacity(None, "typo")),
            json.dumps(outage),
            sep="\n",
            file=service.stdin,
        )
        service.stdin.flush()
        wait_until(lambda: 0 in limiters.rates.values())
        service.terminate()
        assert service.wait(60) == 0
    os.close(reader), os.close(writer)
