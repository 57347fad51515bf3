"""The demo, with real traffic. How near its rates come depends on speed, so it judges that."""

import json
import signal
import subprocess

import pytest

from fairmesh.demo.measurements import Measurements
from fairmesh.demo.scenario import FLOWS
from support.command import alive, fairmesh, started, wait_until
from support.remote import require


def machines_network():
    commands = ("ip -brief link", "ip netns", "tc qdisc show")
    return [subprocess.check_output(command.split()) for command in commands]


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
def test_nothing_is_left_however_it_ends(tmp_path, number):
    require("ip", "tc", "iperf3", "unshare", "setpriv", root=True)
    before = machines_network()
    with started("demo", cwd=tmp_path) as demo:
        wait_until(lambda: len(demo.children(recursive=True)) > 8)
        family = demo.children(recursive=True)
        assert machines_network() == before
        demo.send_signal(number)
        wait_until(lambda: not alive(family))
    assert machines_network() == before and not list(tmp_path.iterdir())


def test_second_half_of_each_phase_is_compared():
    names = [flow.name for flow in FLOWS]
    values = dict.fromkeys(names, [(-3, 1), (-1, 10), (7, 20)])  # noqa: RUF024
    shaped = dict.fromkeys(names, [(0, 2, 99), (2, 7, 9), (7, 16, 17)])  # noqa: RUF024
    measured = Measurements([0, 4, 8, 12, 16], values, shaped, shaped)
    rates = [each[2:4] for each in measured.comparisons() if each.flow == "long"]
    assert rates == [(10, 9), (15, 13), (20, 17), (20, 17)]
    assert measured.worst_deviation == pytest.approx(0.15)
