"""--launch-with: a real mpirun, and shell scripts that misbehave as an engine might."""

import json
import os
import signal

import psutil
import pytest

from fairmesh import Instance, serve
from support.cases import ROOT
from support.command import alive, fairmesh, sockets, started, wait_until
from support.remote import VALLEY, fairmesh_under, local_answer, require, result_of, with_names

MPIRUN = "mpirun --allow-run-as-root --oversubscribe -n 3"
# With the flags that docs/deploy.md gives. `make .venv/openmpi` gets Open MPI 5.
OPEN_MPI_5 = str(ROOT / ".venv/openmpi/bin/mpirun")
ENGINES = {
    "Open MPI 4": f"{MPIRUN} --enable-recovery",
    "Open MPI 5": MPIRUN.replace("mpirun", OPEN_MPI_5) + " --runtime-options recoverable",
    "MPICH": "mpirun.mpich -n 3",
}


def ranks(*numbers, before=":"):
    starts = " ".join(f'SLURM_PROCID={number} "$@" &' for number in numbers)
    return f"sh -c '{before}; {starts} wait' sh"


def test_mpirun_gives_the_local_answer(tmp_path):
    require("mpirun")
    inherited = os.environ | {"SLURM_PROCID": "0"}
    flags = ("--launch-with", MPIRUN, "--workers", 3, "--json")
    result = result_of(fairmesh("run", VALLEY, *flags, cwd=tmp_path, env=inherited))
    assert result["x"] == local_answer()
    assert [name.split(" on ")[0] for name in result["placement"]["hosts"]] == [
        f"rank {n}" for n in range(3)
    ]
    assert list(tmp_path.iterdir()) == []


def test_mpirun_with_too_few_ranks_is_found_out_without_waiting(tmp_path):
    require("mpirun")
    flags = ("--launch-with", MPIRUN, "--workers", 4, "--wait", 1000)
    done = fairmesh("run", VALLEY, *flags, cwd=tmp_path)
    assert done.returncode == 1 and "rank 3 of 4 never arrived" in done.stderr


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("victim", ["a rank", "the launcher"])
def test_killing_under_mpirun_leaves_nothing(victim, engine, tmp_path):
    require(ENGINES[engine].split()[0])
    flags = ("--launch-with", ENGINES[engine], "--rounds", 2500, "--json")
    with started("run", VALLEY, *flags, cwd=tmp_path) as launcher:

        def workers():
            family = launcher.children(recursive=True)
            linked = [p for p in family if len(sockets(p, psutil.CONN_ESTABLISHED)) > 1]
            return [p for p in linked if "fairmesh_runtime.processes.spawner" in p.cmdline()]

        wait_until(lambda: len(workers()) == 3)
        rank = workers()[0].parent().parent()
        family = launcher.children(recursive=True)
        (rank if victim == "a rank" else launcher).send_signal(signal.SIGKILL)
        output, _ = launcher.communicate(timeout=100)
    if victim == "a rank":
        assert launcher.returncode == 3
        result = json.loads(output)
        assert sorted(result["lost"]) in result["placement"]["hosts"].values()
        assert all('"rank ' in cause for cause in result["lost"].values())
    wait_until(lambda: not alive(family))


def test_spare_and_repeated_ranks_leave_and_keys_are_private(tmp_path):
    command = ranks(0, 1, 1, 2, before='stat -c %a "$6" "$6"/*')
    done = fairmesh("run", VALLEY, "--launch-with", command, "--workers", 2, "--json", cwd=tmp_path)
    assert result_of(done)["x"] == local_answer()
    assert "[sh] 700\n[sh] 600\n[sh] 600\n" in done.stderr and "rank 2 is spare" in done.stderr


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        (ranks(0), "1 of 2 never arrived: none came for 3 s"),
        ("sh -c 'exit 7'", 'ranks 0, 1 of 2 never arrived: "sh" ended with status 7'),
        ("no-such-engine", 'cannot run "no-such-engine"'),
    ],
    ids=["missing", "failing", "absent"],
)
def test_rank_that_never_arrives_is_a_clear_error(command, complaint, tmp_path):
    flags = ("--launch-with", command, "--workers", 2, "--wait", 3)
    done = fairmesh("run", VALLEY, *flags, cwd=tmp_path)
    assert done.returncode == 1 and complaint in done.stderr and "Traceback" not in done.stderr
    assert list(tmp_path.iterdir()) == []


def test_service_runs_on_ranks_and_takes_a_newcomer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"launch_with": ranks(0, 1), "workers": 2, "mode": "processes"}
    with serve(Instance.load(VALLEY), "safe", **options) as service:
        service.update({"resources": {"fibre": {"agents": {"new": 1}}}})
        assert service.wait_settled(60).x["new"] == pytest.approx(30 / 3)


def test_pmix_rank_counts_before_the_one_that_a_batch_script_leaves(tmp_path):
    command = ranks(0, 1).replace("SLURM_PROCID", "PMIX_RANK")
    flags = ("--launch-with", command, "--workers", 2, "--json")
    done = fairmesh("run", VALLEY, *flags, cwd=tmp_path, env=os.environ | {"SLURM_PROCID": "0"})
    assert result_of(done)["x"] == local_answer()


def test_name_that_is_loopback_is_blamed_when_ranks_are_elsewhere(tmp_path):
    elsewhere = """unshare --net sh -c 'ip link set lo up; exec "$@"' sh"""
    require("ip")
    flags = ("--launch-with", elsewhere, "--workers", 1, "--listen", "debian")
    prefix = with_names(tmp_path, "127.0.1.1 debian")
    done = fairmesh_under(prefix, "run", VALLEY, *flags, cwd=tmp_path)
    of_rank, _, of_launcher = done.stderr.partition("Error: ")
    assert done.returncode == 1 and "that is a loopback address" in of_rank
    assert "loopback address 127.0.1.1" in of_launcher
