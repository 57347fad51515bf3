"""However a run ends, it ends, says so truthfully, and leaves nothing behind."""

import json
import os
import signal
import socket
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from support.cases import chain
from support.command import alive, fairmesh, linked_agents, sockets, started, succeeds, wait_until

AGENTS = 4
LONG = ("--algorithm", "averaging", "--radius", 10_000, "--mode", "processes")
BRIEF = ("--rounds", 3000, "--mode", "processes", "--json")


@pytest.fixture
def instance(tmp_path):
    chain(AGENTS).save(tmp_path / "chain.json")
    return tmp_path / "chain.json"


def listeners(processes):
    """Their addresses by inode, since another test may take a port as soon as it is free."""
    return {
        str(Path(f"/proc/{process.pid}/fd/{found.fd}").stat().st_ino): found.laddr
        for process in processes
        for found in sockets(process, psutil.CONN_LISTEN)
    }


def open_inodes():
    return {line.split()[9] for line in Path("/proc/net/tcp").read_text().splitlines()}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_signal_to_the_launcher_leaves_no_process_or_port(instance, number):
    with started("run", instance, *LONG) as launcher:
        agents = linked_agents(launcher, AGENTS)
        family = launcher.children(recursive=True)
        addresses = listeners([launcher, *family])
        assert addresses.keys() & open_inodes()
        agents[0].suspend()  # Even an agent that cannot notice must go.
        launcher.send_signal(number)
        launcher.wait(60)
        if number == signal.SIGKILL:
            wait_until(lambda: not alive(family))
        else:
            assert launcher.returncode == 128 + number
        assert not alive(family)
        assert "Traceback" not in launcher.stderr.read()
    assert {address.ip for address in addresses.values()} == {"127.0.0.1"}
    assert not addresses.keys() & open_inodes()


@pytest.mark.parametrize(
    ("number", "cause"), [(signal.SIGKILL, "killed by signal 9"), (signal.SIGSTOP, "silent")]
)
def test_agent_killed_or_frozen_from_outside_is_named_and_the_rest_finish(instance, number, cause):
    with started("run", instance, *BRIEF, "--patience", 3) as launcher:
        agents = linked_agents(launcher, AGENTS)
        family = launcher.children(recursive=True)
        agents[2].send_signal(number)
        output, errors = launcher.communicate(timeout=60)
    result = json.loads(output)
    assert (launcher.returncode, result["status"]) == (3, "degraded")
    assert [agent for agent, value in result["x"].items() if value is None] == ["v002"]
    assert cause in result["lost"]["v002"] and '"v002"' in errors
    assert not alive(family)


def test_agent_killed_before_it_can_listen_holds_no_one_up(tmp_path):
    (tmp_path / "early.py").write_text(
        "import os, signal, sys\n"
        "if 'spawner' in sys.argv[0]:\n"
        "    try: os.mkdir('first')\n"
        "    except FileExistsError: pass\n"
        "    else: os.kill(os.getpid(), signal.SIGKILL)\n"
        "def early(agent): return agent.safe_value\n"
    )
    chain(AGENTS).save(tmp_path / "chain.json")
    flags = ("--algorithm", "early.py:early", "--mode", "processes", "--patience", 1000, "--json")
    done = fairmesh("run", "chain.json", *flags, cwd=tmp_path)
    assert sorted(json.loads(done.stdout)["x"].values(), key=str) == [0.5, 0.5, 0.5, None]


@pytest.mark.parametrize("number", [None, signal.SIGTERM, signal.SIGKILL])
def test_run_that_ends_while_it_reads_leaves_no_spawner(tmp_path, number):
    os.mkfifo(pipe := tmp_path / "slow.json")
    with started("run", pipe) as launcher:
        with pipe.open("w") as writer:
            (spawner,) = launcher.children()
            print("{", file=writer, flush=True)
            if number:
                launcher.send_signal(number)
                launcher.wait(60)
        _, errors = launcher.communicate(timeout=60)
    assert "Traceback" not in errors and (number or "cut off" in errors)
    wait_until(lambda: not alive([spawner]))


def test_death_of_the_spawner_takes_the_agents_along(instance):
    with started("run", instance, *LONG) as launcher:
        agents = linked_agents(launcher, AGENTS)
        agents[0].suspend()
        launcher.children()[0].kill()
        launcher.communicate(timeout=60)
    assert launcher.returncode == 1
    wait_until(lambda: not alive(agents))


def test_strays_on_every_port_change_nothing_and_success_leaves_nothing(instance):
    options = ("--algorithm", "averaging", "--radius", 500, "--json")
    with (
        started("run", instance, "--mode", "processes", *options) as launcher,
        ExitStack() as strays,
    ):
        agents = linked_agents(launcher, AGENTS)
        family = launcher.children(recursive=True)
        agents[0].suspend()  # Holds the run open meanwhile.
        assert {tuple(p.cmdline()[1:]) for p in family} == {
            ("-P", "-m", "fairmesh_runtime.processes.spawner")
        }
        for address in listeners([launcher, *family]).values():
            for junk in (b"", b"GET / HTTP/1.1\r\n\r\n", b"\x00\x00\x00\x09\x93"):
                strays.enter_context(socket.create_connection(address)).sendall(junk)
        agents[0].resume()
        output, _ = launcher.communicate(timeout=120)
    assert launcher.returncode == 0
    assert json.loads(output)["x"] == json.loads(succeeds("solve", instance, *options))["x"]
    assert not alive(family)


def test_port_in_use_is_a_clear_failure(instance):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = fairmesh("run", instance, "--listen", f"127.0.0.1:{taken.getsockname()[1]}")
    assert done.returncode == 1
    assert "in use" in done.stderr and "Traceback" not in done.stderr
