"""What the machine, its limits and other code in the process do to a run."""

import math
import os
import resource
import socket
import subprocess
import sys

import highspy
import pytest

import fairmesh
from fairmesh import InputError, generate
from fairmesh.checking.exact import central_lp
from fairmesh.planning import cgroups, limits
from fairmesh.running.sites import new_credentials
from fairmesh_protocol.algorithms import Safe
from fairmesh_protocol.algorithms.averaging.highs import Solver
from fairmesh_runtime.processes.control import Bootstrap, Exited, Respawn
from fairmesh_runtime.processes.spawner_client import spawn
from fairmesh_runtime.transport.network import LOOPBACK, Address

GIB = 2**30


@pytest.fixture
def confine(tmp_path, monkeypatch):
    """Lays out the kernel's files for a process in the group /job/step."""

    def confine(version, files, root="/"):
        groups, mounts = "0::/job/step\n", f"9 1 0:9 {root} {tmp_path} rw - cgroup2 none rw\n"
        if version == 1:
            controllers = ("memory", "cpu,cpuacct", "pids")
            groups = "".join(f"1:{name}:/job/step\n" for name in controllers) + "0::/\n"
            mounts = "".join(
                f"9 1 0:9 {root} {tmp_path}/{name} rw shared:4 - cgroup cgroup rw,{name}\n"
                for name in controllers
            )
        for name, text in {"cgroup": groups, "mountinfo": mounts, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    monkeypatch.setattr(cgroups, "USUAL_MOUNT", str(tmp_path / "absent"))
    return confine


@pytest.mark.parametrize(
    ("version", "files", "root"),
    [
        (2, {"job/step/memory.max": GIB, "job/memory.max": 9 * GIB}, "/"),
        (2, {"job/step/memory.max": "max", "job/memory.max": GIB}, "/"),
        (2, {"job/other/memory.max": 1, "memory.max": GIB, "memory.stat": "anon 5"}, "/"),
        (
            1,
            {
                "memory/job/step/memory.limit_in_bytes": 2**63,
                "memory/job/memory.limit_in_bytes": GIB,
            },
            "/",
        ),
        (1, {"memory/step/memory.limit_in_bytes": GIB}, "/job"),
        (1, {"memory/memory.stat": f"rss 5\nhierarchical_memory_limit {GIB}"}, "/job/step"),
    ],
)
def test_memory_limit_of_any_group_above_us_counts(confine, version, files, root):
    confine(version, files, root)
    with pytest.raises(InputError, match=r"has 1\.0 to spare"):
        fairmesh.run(generate.grid((20, 20)), mode="processes")


@pytest.mark.parametrize(
    ("version", "files", "cores"),
    [
        (2, {"job/step/cpu.max": "max 100000"}, 64),
        (2, {"job/step/cpu.max": "800000 100000", "job/cpu.max": "125000 50000"}, 3),
        (1, {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 1000}, 64),
        (1, {"cpu,cpuacct/job/cpu.cfs_quota_us": 10, "cpu,cpuacct/job/cpu.cfs_period_us": 100}, 1),
    ],
)
def test_cpu_quota_counts_as_so_many_cores(confine, monkeypatch, version, files, cores):
    confine(version, files)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    assert limits.core_count() == cores


def test_limit_on_tasks_counts(confine):
    confine(2, {"job/pids.max": 20})
    with pytest.raises(InputError, match=r"limit of 20 .*pids\.max"):
        fairmesh.run(generate.grid((4, 4)), mode="processes")


def test_machine_without_cgroups_has_no_limit(confine):
    assert cgroups.memory_limit() == cgroups.cpu_limit() == cgroups.task_limit() == math.inf


async def test_spawner_takes_commands_while_it_holds_over_1024_descriptors():
    if resource.getrlimit(resource.RLIMIT_NOFILE)[1] < 2048:
        pytest.skip("needs a limit of 2,048 descriptors")
    journaled = list(range(1100))
    with socket.socket() as closed:  # A worker that cannot call its launcher ends at once.
        closed.bind(LOOPBACK)
        launcher = Address(*closed.getsockname())
        bootstrap = Bootstrap(
            new_credentials(), None, launcher, LOOPBACK, 1, Safe(), [], 9, journaled
        )
        async with spawn() as spawner:
            await spawner.command(bootstrap)
            for worker in (3, 1099):
                await spawner.command(Respawn(worker))
                assert await spawner.next_exit() == Exited(worker, 0)


def test_callers_solves_and_ours_take_turns_on_a_thread_whatever_their_pools():
    def solve_on(threads):
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", threads)
        highs.maximize(highs.addVariable(0, 7))
        return highs.getObjectiveValue()

    instance = generate.grid((4, 4))
    optimum = fairmesh.solve(instance, "exact").omega
    for threads in (3, 2):
        assert solve_on(threads) == 7
        assert fairmesh.check(instance, fairmesh.solve(instance, "safe")).fairness
        assert Solver().solve(central_lp(instance)).omega == pytest.approx(optimum)


@pytest.mark.parametrize(
    ("setup", "call", "lead"),
    [
        ("", "cli.main()", "Error"),
        ("fairmesh.run", "fairmesh.run(fairmesh.generate.grid())", "RunError"),
        ("fairmesh.serve", "fairmesh.serve(fairmesh.generate.grid()).__enter__()", "RunError"),
        ("sys.modules['resource'] = None", "fairmesh.run", "RunError"),
    ],
    ids=["command", "run", "serve", "missing module"],
)
def test_another_system_is_refused_in_one_line(uplink_file, setup, call, lead):
    program = (
        f"import sys, fairmesh\nfrom fairmesh import cli\n{setup}\nsys.platform = 'darwin'\n{call}"
    )
    command = [sys.executable, "-c", program, "run", uplink_file]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    lines = done.stderr.splitlines()
    assert done.returncode == 1 and (lead == "RunError" or len(lines) == 1)
    assert f"{lead}: fairmesh needs Linux, and this system is darwin." in lines[-1]
