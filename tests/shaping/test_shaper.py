"""The callback against the kernel, in a network namespace of the test's own, as `tc` sees it."""

import ctypes
import json
import re
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import wraps

import pytest

from fairmesh import InputError
from fairmesh.htb import Shaper
from support.command import started, wait_until
from support.remote import require

CLONE_NEWNET = 0x4000_0000
MAP = """version = 1
unit = "Mbit/s"
[agents.a]
interface = "v0"
destination = "10.9.0.2"
[agents.b]
interface = "v0"
source = "10.9.0.0/23"
destination = "10.9.0.3"
protocol = "udp"
destination_port = 256
[agents.c]
interface = "v0"
destination = "fd00::/9"
protocol = "udp"
"""


def run(command):
    return subprocess.check_output(command.split(), text=True)


def in_namespace(test):
    """A thread can leave its network namespace, and the processes that it starts go with it."""

    def isolated(**fixtures):
        assert ctypes.CDLL(None).unshare(CLONE_NEWNET) == 0
        run("ip link set lo up")
        run("ip link add v0 arp off type veth peer name v1")
        for command in ("link set v0 up", "link set v1 up", "address add 10.9.0.1/24 dev v0"):
            run(f"ip {command}")
        run("ip address add fd00::1/64 dev v0 nodad")
        test(**fixtures)

    @wraps(test)
    def on_a_thread(**fixtures):
        require("ip", "tc", root=True)
        with ThreadPoolExecutor(1) as thread:
            thread.submit(isolated, **fixtures).result()

    return on_a_thread


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "traffic.toml").write_text(MAP)
    return path


def classes():
    """Each one's rate, and the packets that it has sent and dropped."""
    pattern = r"class htb (\S+) .* rate (\S+) ceil \2 .*\n Sent \d+ bytes (\d+) pkt \(dropped (\d+)"
    shown = run("tc -s class show dev v0")
    return {
        name: (rate, int(sent), int(lost)) for name, rate, sent, lost in re.findall(pattern, shown)
    }


def send(address, port, count):
    with socket.socket(
        socket.AF_INET6 if ":" in address else socket.AF_INET, socket.SOCK_DGRAM
    ) as udp:
        for _ in range(count):
            udp.sendto(b"x", (address, port))


@in_namespace
def test_each_agents_traffic_gets_its_rate_and_the_rest_is_left_alone(path):
    shaper = Shaper(path)
    assert not classes()
    shaper("a", 10)
    shaper("b", 2.5)
    for packets in [
        ("10.9.0.2", 9, 1),
        ("10.9.0.3", 256, 2),
        ("fd00::2", 9, 4),
        ("10.9.0.3", 1, 8),
    ]:
        send(*packets)
    # c has had no value yet, so it may send nothing.
    assert sorted(classes().values()) == [("10Mbit", 1, 0), ("2500Kbit", 2, 0), ("8Kbit", 0, 4)]
    shaper("a", 0)
    shaper("b", 1e300)
    shaper("c", 50_000)
    send("10.9.0.2", 9, 3)
    send("fd00::2", 9, 5)
    assert sorted(classes().values()) == [("50Gbit", 5, 4), ("8Kbit", 1, 3), ("8Tbit", 2, 0)]


@in_namespace
def test_restart_takes_over_classes_and_drops_those_of_an_old_map(path):
    first = Shaper(path)
    for agent, value in {"a": 10, "b": 20, "c": 30}.items():
        first(agent, value)
    send("10.9.0.2", 9, 7)
    before, filters = classes(), run("tc filter show dev v0")
    Shaper(path)("b", 20)
    assert (classes(), run("tc filter show dev v0")) == (before, filters)
    path.write_text(MAP.partition("[agents.c]")[0].replace("256", "257"))
    Shaper(path)("b", 5)
    for packets in [("10.9.0.3", 256, 1), ("10.9.0.3", 257, 2), ("fd00::2", 9, 4)]:
        send(*packets)
    assert sorted(classes().values()) == [("10Mbit", 7, 0), ("5Mbit", 2, 0)]


@in_namespace
def test_removed_qdisc_is_made_again_and_a_strangers_is_not_touched(path):
    shaper = Shaper(path)
    shaper("a", 10)
    run("tc qdisc del dev v0 root")
    shaper("b", 20)
    assert sorted(rate for rate, *_ in classes().values()) == ["10Mbit", "20Mbit", "8Kbit"]
    run("tc qdisc replace dev v0 root handle 99: htb")
    before = run("tc qdisc show")
    with pytest.raises(InputError, match="a qdisc that fairmesh did not make"):
        shaper("b", 1)
    assert run("tc qdisc show") == before and not classes()


@in_namespace
def test_service_shapes_with_the_flag_and_leaves_its_rates_behind(path, uplink_file):
    def rates():
        return sorted(rate for rate, *_ in classes().values())

    flags = ("--htb", path, "--algorithm", "safe")
    with started("serve", uplink_file, *flags, stdin=subprocess.PIPE) as service:
        wait_until(lambda: rates() == ["2500Kbit", "5Mbit", "8Kbit"])
        print(
            json.dumps({"resources": {"uplink": {"capacity": 4}}}), file=service.stdin, flush=True
        )
        wait_until(lambda: rates() == ["1Mbit", "2Mbit", "8Kbit"])
        service.terminate()
        assert service.wait() == 0
    assert rates() == ["1Mbit", "2Mbit", "8Kbit"]
