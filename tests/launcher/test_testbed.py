"""Four hosts in network namespaces, each with a real sshd. This needs root."""

import json
import signal
import subprocess
from contextlib import contextmanager

import psutil
import pytest

from fairmesh import generate
from support.cases import ROOT
from support.command import COMMAND, alive, wait_until
from support.remote import VALLEY, fairmesh_under, local_answer, require, result_of, with_names

NODES = (1, 2, 3, 4)
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}


class Bed:
    def __init__(self, folder):
        self.folder, self.hosts = folder, folder / "hosts.toml"
        self.instance = folder / "torus.json"

    def command(self, *arguments):
        return list(map(str, [ROOT / "deploy/testbed", self.folder, *arguments]))

    def __call__(self, *arguments):
        return subprocess.check_output(self.command(*arguments), text=True, timeout=60)

    def fairmesh(self, *arguments):
        return subprocess.run(self.command("run", *COMMAND, *arguments), **PIPES, timeout=200)

    def strays(self):
        pids = [int(pid) for node in NODES for pid in self("pids", node).split()]
        return alive(p for p in psutil.process_iter() if p.pid in pids and "sshd" not in p.name())

    @contextmanager
    def in_mid_run(self):
        """Delays make the run last, however fast the machine is."""
        (plan := self.folder / "slow").write_text('[[fault]]\nkind = "delay"\nfraction = 1\n')
        flags = (
            "--hosts",
            self.hosts,
            "--faults",
            plan,
            "--rounds",
            100,
            "--patience",
            5,
            "--json",
        )
        command = self.command("run", *COMMAND, "run", self.instance, *flags)
        with psutil.Popen(command, **PIPES) as launcher:
            try:
                # Each round is a segment, and a handshake has only a few.
                wait_until(lambda: self.segments_sent(3) > 25)
                yield launcher
            finally:
                if launcher.poll() is None:
                    launcher.kill()

    def segments_sent(self, node):
        words = self("on", node, "ss", "-ti", "dport", ">=", "7470", "dport", "<", "7999").split()
        return max((int(w.split(":")[1]) for w in words if w.startswith("segs_out")), default=0)


@pytest.fixture(scope="module")
def bed(tmp_path_factory):
    require("ip", "nft", "ssh", "/usr/sbin/sshd", root=True)
    bed = Bed(tmp_path_factory.mktemp("testbed"))
    generate.grid((12, 12), torus=True).save(bed.instance)
    bed("up", len(NODES))
    yield bed
    bed("down")


@pytest.mark.parametrize("listen", ["127.0.0.1", "10.77.0.1"], ids=["through ssh", "direct"])
def test_four_hosts_give_the_local_answer(bed, listen):
    plain = bed.folder / "plain"
    plain.write_text("".join(f"node{n} ssh_config=ssh_config\n" for n in NODES))
    done = bed.fairmesh("run", bed.instance, "--hosts", plain, "--listen", listen, "--json")
    result = result_of(done)
    assert result["x"] == local_answer(bed.instance)
    assert [len(agents) for agents in result["placement"]["hosts"].values()] == [36] * 4
    assert bed.strays() == []


def test_hosts_work_over_ipv6(bed):
    (hosts := bed.folder / "six").write_text(
        "ssh://[fd77::101] ssh_config=ssh_config\nssh://root@[fd77::102]:22 ssh_config=ssh_config"
    )
    prefix = bed.command("run", *with_names(bed.folder, "fd77::1 hub"))
    done = fairmesh_under(prefix, "run", VALLEY, "--hosts", hosts, "--listen", "hub", "--json")
    assert result_of(done)["x"] == local_answer()


def test_devices_find_each_other_by_names_of_either_family(bed):
    """The first address of "both" leads nowhere."""
    names = "fd77::101 six\n10.77.0.102 four\nfd77::99 both\n10.77.0.103 both\nfd77::104 last"
    prefix, folder = with_names(bed.folder, names), bed.folder / "named"
    (hosts := bed.folder / "by-name").write_text("six\nfour\nboth\nlast")
    assert bed.fairmesh("split", bed.instance, "--hosts", hosts, "--out", folder).returncode == 0
    commands = [
        bed.command("on", node, *prefix, *COMMAND, "agent", folder / f"{name}.json", "--wait", 60)
        for node, name in enumerate(hosts.read_text().split(), 1)
    ]
    devices = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for command in commands]
    assert [device.wait(100) for device in devices] == [0] * 4


def test_jump_host_works_and_is_not_shared(bed):
    """A master would still be there at the end, since this config has it persist."""
    config = bed.folder / "jumping"
    config.write_text(
        f"ControlMaster auto\nControlPersist 60\nControlPath {bed.folder}/master-%n\n"
        f"Include {bed.folder}/ssh_config\nHost node2 node3\n ProxyJump node1\n"
    )
    (hosts := bed.folder / "behind").write_text(
        "node2 ssh_config=jumping\nnode3 ssh_config=jumping"
    )
    assert result_of(bed.fairmesh("run", VALLEY, "--hosts", hosts, "--json"))["x"] == local_answer()
    assert list(bed.folder.glob("master-*")) == []


def test_host_cut_off_in_mid_run_leaves_a_feasible_result_and_no_process(bed):
    with bed.in_mid_run() as launcher:
        bed("cut", 3)
        try:
            output, errors = launcher.communicate(timeout=100)
            wait_until(lambda: not bed.strays())
        finally:
            bed("heal", 3)
    assert launcher.returncode == 3, errors
    result = json.loads(output)
    assert sorted(result["lost"]) == result["placement"]["hosts"]["node3"]
    assert all('"node3"' in cause for cause in result["lost"].values())
    (bed.folder / "result.json").write_text(output)
    assert bed.fairmesh("check", bed.instance, bed.folder / "result.json").returncode == 3


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_losing_the_launcher_leaves_no_remote_process(bed, number):
    with bed.in_mid_run() as launcher:
        family = [*launcher.children(recursive=True), *bed.strays()]
        launcher.send_signal(number)
        wait_until(lambda: not alive(family))


def test_closed_port_is_named_before_the_run(bed):
    rule = (
        "table inet wall { chain c { type filter hook input priority 0; tcp dport 7470 drop; }; }"
    )
    bed("on", 2, "nft", rule)
    try:
        done = bed.fairmesh("run", bed.instance, "--hosts", bed.hosts, "--patience", 3)
    finally:
        bed("on", 2, "nft", "delete table inet wall")
    assert done.returncode == 1
    assert 'Error: host "node2"' in done.stderr and "10.77.0.102:7470" in done.stderr
    assert bed.strays() == []


def test_split_devices_give_the_local_answer(bed):
    folder = bed.folder / "devices"
    assert (
        bed.fairmesh("split", bed.instance, "--hosts", bed.hosts, "--out", folder).returncode == 0
    )
    commands = [bed.command("on", n, *COMMAND, "agent", folder / f"node{n}.json") for n in NODES]
    devices = [subprocess.Popen(command, stdout=subprocess.DEVNULL) for command in commands]
    assert [device.wait(100) for device in devices] == [0] * 4
    assert bed.fairmesh("check", bed.instance, folder, "--out", folder / "all").returncode == 0
    assert json.loads((folder / "all").read_text())["x"] == local_answer(bed.instance)


def test_service_regains_a_host_that_was_cut_off(bed):
    flags = ("--hosts", bed.hosts, "--state", "~/state", "--patience", 4, "--json")
    # The launcher keeps state under its own ~ too. The timeout ends any wait for a result.
    prefix = ("env", f"HOME={bed.folder}", "timeout", "--foreground", 150)
    command = bed.command("run", *prefix, *COMMAND, "serve", bed.instance, *flags)
    with psutil.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as service:

        def settles(status, revision):
            results = map(json.loads, service.stdout)
            return next(
                r
                for r in results
                if (r["settled"], r["status"], r["revision"]) == (True, status, revision)
            )

        try:
            settles("ok", 0)
            bed("cut", 3)
            assert len(settles("degraded", 0)["lost"]) == 36
            print('{"resources": {"e0_0_0": {"capacity": 0.5}}}', file=service.stdin, flush=True)
            settles("degraded", 1)
            bed("heal", 3)
            result = settles("ok", 1)
        finally:
            service.terminate()
    assert service.returncode == 0 and result["omega"] >= 0.99 * result["upper_bound"]
    wait_until(lambda: not bed.strays())
