"""The real ssh and sshd, joined by a pipe, which needs neither root nor a port."""

import getpass
import os
import socket
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from fairmesh import Instance, check, serve
from fairmesh_protocol.limits import RELEASE
from support.cases import UPLINK
from support.command import alive, fairmesh, started, wait_until
from support.limiters import LoggedLimiters
from support.ports import free_ports
from support.remote import VALLEY, fairmesh_under, local_answer, require, result_of, with_names
from support.web import capacity, listening

SSHD = "/usr/sbin/sshd"


@pytest.fixture
def hosts(tmp_path):
    """Makes a host file. Every name leads here, to a home of its own."""
    require("ssh", SSHD)
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)
    for key in ("host", "user", "stranger"):
        subprocess.run(["ssh-keygen", "-qt", "ed25519", "-N", "", "-f", tmp_path / key], check=True)
    (tmp_path / "known").write_text(f"* {(tmp_path / 'host.pub').read_text()}")
    (tmp_path / "home").mkdir()
    (tmp_path / "sshd").write_text(
        f"HostKey {tmp_path}/host\nAuthorizedKeysFile {tmp_path}/user.pub\nStrictModes no\n"
        f"UsePAM {'no' if os.geteuid() else 'yes'}\n"
        # pip finds the dependencies there, and so needs no index.
        f"SetEnv HOME={tmp_path}/home PIP_NO_INDEX=1 PYTHONPATH={sysconfig.get_path('purelib')}\n"
    )
    (tmp_path / "ssh").write_text(
        f"Host unknown\n UserKnownHostsFile {tmp_path}/none\n"
        "Host down\n ProxyCommand false\nHost mute\n ProxyCommand sleep 60\n"
        f"Host locked\n IdentityFile {tmp_path}/stranger\n"
        f"Host * !locked\n IdentityFile {tmp_path}/user\n"
        f"Host *\n IdentitiesOnly yes\n UserKnownHostsFile {tmp_path}/known\n"
        f" ProxyCommand {SSHD} -i -f {tmp_path}/sshd -E {tmp_path}/log\n"
    )

    def write(*lines):
        (tmp_path / "hosts").write_text("".join(f"{line} ssh_config=ssh\n" for line in lines))
        return tmp_path / "hosts"

    return write


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.mark.parametrize("mode", ["workers", "tasks", "processes"])
def test_hosts_give_the_local_answer(hosts, mode):
    file = hosts("a slots=2 agents=inn/*", "b")
    done = fairmesh("run", VALLEY, "--hosts", file, "--mode", mode, "--rounds", 30, "--json")
    result = result_of(done)
    assert result["x"] == local_answer(rounds=30)
    assert result["processes"] == {"workers": 3, "tasks": 2, "processes": 11}[mode]
    assert {"inn/east", "inn/fibre"} < set(result["placement"]["hosts"]["a"])


def test_every_bad_host_is_named_with_its_remedy(hosts, tmp_path):
    older = script(tmp_path / "older", f'[ "$2" = -c ] || exec {sys.executable} -m "$3" 0.0.1/0')
    remedies = {
        "unknown": "host key",
        "locked": "ssh-copy-id",
        "down": "ssh down true",
        "bare 'python=/no such/$(python)'": "/no such/$(python)",
        f"old python={older}": "the launcher is 0.0.1/0. Run `fairmesh install`",
    }
    done = fairmesh("run", VALLEY, "--hosts", hosts("good", *remedies))
    lines = done.stderr.partition("Error: ")[2].splitlines()
    assert done.returncode == 1 and len(lines) == len(remedies)
    for line, (entry, remedy) in zip(lines, remedies.items(), strict=True):
        assert line.startswith(f'host "{entry.split()[0]}"') and remedy in line


def test_host_that_stays_mute_is_given_up_on(hosts):
    done = fairmesh("run", VALLEY, "--hosts", hosts("mute"), "--wait", 0.5)
    assert done.returncode == 1 and 'host "mute": it did not answer in 0.5 seconds' in done.stderr


def test_newcomer_runs_where_it_is_pinned_and_is_only_lost_if_no_port_is_left(hosts):
    (port,) = free_ports(1)
    file = hosts("one agents=a", f"other address=127.0.0.1 ports={port} agents=b*")
    with serve(Instance.from_dict(UPLINK), "safe", hosts=file, mode="processes") as service:
        service.update({"resources": {"spare": {"agents": {"b2": 1}}, "own": {"agents": {"c": 1}}}})
        result = service.wait_settled(60)
    assert result.x == {"a": 5, "b": 2.5, "b2": None, "c": 1}
    assert f'host "other": port {port} is in use' in result.lost["b2"]


def test_own_algorithm_travels_and_its_output_and_error_come_back_as_text(hosts, tmp_path):
    (tmp_path / "own.py").write_text(
        "def own(agent):\n"
        "    if agent.name == 'inn/east':\n"
        "        print('I am \\x1b[2J', flush=True)\n"
        "        1 / 0\n"
        "    return 0\n"
    )
    chatty = script(tmp_path / "chatty", f'echo Welcome; exec {sys.executable} "$@"')
    file = hosts("a", f"b agents=inn/east python={chatty}")
    done = fairmesh("run", VALLEY, "--hosts", file, "--algorithm", "own.py:own", cwd=tmp_path)
    assert done.returncode == 1
    assert "[b] I am \\x1b[2J" in done.stderr
    assert 'host "b": agent "inn/east" failed' in done.stderr and "own.py line 4" in done.stderr


def test_faults_strike_real_processes_on_a_host(hosts, tmp_path):
    (tmp_path / "plan").write_text(
        '[[fault]]\nkind = "restart"\nagents = ["inn/east"]\nround = 2\nduration = 0\n'
        '[[fault]]\nkind = "pause"\nagents = ["farm/west"]\nduration = 0.1\n'
        '[[fault]]\nkind = "crash"\nagents = ["mill/hill"]\nround = 3\n'
    )
    flags = ("--mode", "processes", "--rounds", 5, "--faults", tmp_path / "plan", "--json")
    result = result_of(fairmesh("run", VALLEY, "--hosts", hosts("a", "b"), *flags), 3)
    assert result["restarted"] == ["inn/east"] and list(result["lost"]) == ["mill/hill"]
    assert "signal 9" in result["lost"]["mill/hill"]
    assert all(fault["took_effect"] for fault in result["faults"])


def test_neighbours_of_a_crash_go_on_at_once_and_the_trace_is_in_order(hosts, tmp_path):
    """A call to this name is refused as it would be between machines, and not as on loopback."""
    (tmp_path / "plan").write_text('[[fault]]\nkind = "crash"\nagents = ["mill/hill"]\nround = 3\n')
    flags = ("--mode", "processes", "--rounds", 5, "--faults", tmp_path / "plan", "--json")
    file, trace = hosts("a address=one.test", "b address=one.test"), tmp_path / "trace"
    prefix = with_names(tmp_path, "127.0.0.1 one.test")
    done = fairmesh_under(
        prefix, "run", VALLEY, "--hosts", file, *flags, "--patience", 1000, "--trace", trace
    )
    assert list(result_of(done, 3)["lost"]) == ["mill/hill"]
    assert check(Instance.load(VALLEY), trace=trace).passed


@pytest.mark.parametrize("engine", ["ssh", "ssh with state", "ranks"])
def test_agents_on_hosts_come_back_after_the_launcher_stalls(hosts, tmp_path, engine):
    Instance.from_dict(UPLINK).save(path := tmp_path / "uplink.json")
    limiters, trace = LoggedLimiters(tmp_path), tmp_path / "trace"
    flags = ["--on-value", limiters.on_value, "--patience", 3, "--rounds", 60, "--trace", trace]
    if engine == "ranks":
        ranks = """sh -c 'SLURM_PROCID=0 "$@" & SLURM_PROCID=1 "$@"; wait' sh"""
        flags += ["--launch-with", ranks, "--workers", 2]
    else:
        flags += [
            "--hosts",
            hosts("a", "b"),
            *["--state", tmp_path / "state"] * ("state" in engine),
        ]
    with listening("serve", path, *flags, cwd=tmp_path) as site:
        site.settled()
        family = site.process.children(recursive=True)
        workers = [p for p in family if "fairmesh_runtime.processes.spawner" in p.cmdline()]
        site.process.suspend()
        wait_until(lambda: workers and not alive(workers))
        site.process.resume()
        site.patch(capacity(3))
        site.patch({"retire": ["b"]})
        wait_until(lambda: site.settled()["status"] == "ok")
        assert limiters.rates == pytest.approx({"a": 3, "b": 0})
    assert check(Instance.load(path), trace=trace).passed


def test_install_makes_the_venv_that_a_run_then_uses(hosts, tmp_path):
    file = hosts(f"a python={getattr(sys, '_base_executable', sys.executable)}")
    done = fairmesh("install", file)
    assert done.returncode == 0, done.stderr
    (tmp_path / "where.py").write_text(
        "import fairmesh_runtime\ndef where(agent):\n"
        "    print(fairmesh_runtime.__file__, flush=True)\n    return 0\n"
    )
    done = fairmesh(
        "run", VALLEY, "--hosts", hosts("a"), "--algorithm", f"{tmp_path}/where.py:where"
    )
    assert done.returncode == 0
    assert f"[a] {tmp_path}/home/.local/share/fairmesh/{RELEASE}/lib" in done.stderr


def configure(tmp_path, settings):
    (tmp_path / "ssh").write_text(f"{settings}\n{(tmp_path / 'ssh').read_text()}")


@pytest.mark.parametrize("shared", ["a", "jump"])
def test_end_of_a_run_leaves_the_users_shared_session_alone(hosts, tmp_path, shared):
    jump = f"Host a\n ProxyCommand ssh -F {tmp_path}/ssh jump {SSHD} -i -f {tmp_path}/sshd"
    configure(tmp_path, jump * (shared == "jump"))
    configure(tmp_path, f"ControlMaster auto\nControlPath {tmp_path}/%h")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with started("serve", VALLEY, "--hosts", hosts("a"), "--json", **pipes) as service:
        assert service.stdout.readline()
        with subprocess.Popen(["ssh", "-F", tmp_path / "ssh", shared, "cat"], **pipes) as session:
            print("before", file=session.stdin, flush=True)
            assert session.stdout.readline() == "before\n"
            service.terminate()
            service.wait(60)
            assert session.communicate("after", timeout=60)[0] == "after"


def test_users_shared_connection_lets_a_run_in_and_outlasts_it(hosts, tmp_path):
    configure(tmp_path, f"ControlMaster auto\nControlPath {tmp_path}/shared")
    ssh = ["ssh", "-F", tmp_path / "ssh", "a"]
    with subprocess.Popen([*ssh, "cat"], stdin=subprocess.PIPE):
        wait_until((tmp_path / "shared").exists)
        (tmp_path / "user.pub").unlink()  # As where each login needs a second factor.
        assert result_of(fairmesh("run", VALLEY, "--hosts", hosts("a"), "--json"))["omega"] > 1
        assert subprocess.run([*ssh, "true"], timeout=60).returncode == 0


def test_settings_for_a_terminal_do_not_apply(hosts, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        configure(
            tmp_path,
            f"LocalForward 127.0.0.1:{holder.getsockname()[1]} 127.0.0.1:9\n"
            f"ExitOnForwardFailure yes\nPermitLocalCommand yes\nLocalCommand touch {tmp_path}/ran\n"
            "RemoteCommand tmux\nRequestTTY force\nSessionType none\nStdinNull yes\n"
            "ForkAfterAuthentication yes",
        )
        done = fairmesh("run", VALLEY, "--hosts", hosts("a"), "--json")
    assert result_of(done)["x"] == local_answer() and not (tmp_path / "ran").exists()


def test_ipv6_address_reaches_ssh_however_it_is_written(hosts, tmp_path):
    sshd = f"{SSHD} -i -f {tmp_path}/sshd -E {tmp_path}/log"
    configure(tmp_path, f"ProxyCommand sh -c 'echo %h %p >>{tmp_path}/called; exec {sshd}'")
    user = getpass.getuser()
    file = hosts("ssh://[::1]", f"ssh://{user}@[::1]:2201", "[::1]:2202", f"{user}@::1")
    assert result_of(fairmesh("run", VALLEY, "--hosts", file, "--json"))["x"] == local_answer()
    called = sorted((tmp_path / "called").read_text().splitlines())
    assert called == ["::1 22", "::1 22", "::1 2201", "::1 2202"]
