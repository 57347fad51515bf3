"""The demo, with real traffic. How near its rates come depends on speed, so it judges that."""

import json
import signal
import subprocess

import pytest

from fairmesh.demo.measurements import Measurements
from fairmesh.demo.scenario import FLOWS
from support.command import alive, fairmesh, started, wait_until
from support.remote import require


@pytest.fixture
def on_own_machine(tmp_path):
    """A prefix for commands, which share a network and a /run that no other test can change."""
    require("unshare", "nsenter", "mount", root=True)
    # Mounts are shared, as systemd has them, so that one of the demo's could leak.
    script = "mount -t tmpfs run /run; mount --make-rshared /; echo ready; exec cat"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["unshare", "--net", "--mount", "sh", "-ec", script], **pipes) as holder:
        assert holder.stdout.readline() == b"ready\n"
        yield ["nsenter", f"--target={holder.pid}", "--net", "--mount", "env", "-C", tmp_path]


def machines_network(prefix):
    commands = ("ip -brief link", "ip netns", "tc qdisc show")
    return [subprocess.check_output([*prefix, *command.split()]) for command in commands]


def test_each_flow_is_held_to_its_allocation(tmp_path):
    require("ip", "tc", "iperf3", "unshare", "setpriv", root=True)
    done = fairmesh("demo", "--seconds", 4, "--json", cwd=tmp_path)
    assert done.stdout, done.stderr
    found = json.loads(done.stdout)
    assert done.returncode == (not found["passed"])
    allocated = {each["flow"]: each["allocated"] for each in found["rates"][:4]}
    assert allocated == pytest.approx(
        {"long": 20, "short": 20, "small": 35, "greedy": 35}, rel=0.01
    )
    for flow in FLOWS:
        rates = [each for each in found["rates"] if each["flow"] == flow.name]
        assert 0 < sum(r["measured"] for r in rates) < 1.2 * sum(r["allocated"] for r in rates)
    assert any(each["without_fairmesh"] > 1.2 * each["allocated"] for each in found["rates"])
    assert [path.name for path in tmp_path.iterdir()] == ["demo.png"]
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_however_it_ends(tmp_path, on_own_machine, number):
    require("ip", "tc", "iperf3", "unshare", "setpriv", root=True)
    before = machines_network(on_own_machine)
    with started("demo", prefix=on_own_machine) as demo:
        wait_until(lambda: len(demo.children(recursive=True)) > 8)
        family = demo.children(recursive=True)
        assert machines_network(on_own_machine) == before
        demo.send_signal(number)
        wait_until(lambda: not alive(family))
    assert machines_network(on_own_machine) == before and not list(tmp_path.iterdir())


def test_second_half_of_each_phase_is_compared():
    names = [flow.name for flow in FLOWS]
    values = dict.fromkeys(names, [(-3, 1), (-1, 10), (7, 20)])  # noqa: RUF024
    shaped = dict.fromkeys(names, [(0, 2, 99), (2, 7, 9), (7, 16, 17)])  # noqa: RUF024
    measured = Measurements([0, 4, 8, 12, 16], values, shaped, shaped)
    rates = [each[2:4] for each in measured.comparisons() if each.flow == "long"]
    assert rates == [(10, 9), (15, 13), (20, 17), (20, 17)]
    assert measured.worst_deviation == pytest.approx(0.15)
