"""--launch-with: a real mpirun, and shell scripts that misbehave as an engine might."""

import json
import os
import signal

import pytest

from fairmesh import Instance, serve
from support.command import alive, fairmesh, started, wait_until
from support.remote import VALLEY, local_answer, require, result_of

MPIRUN = "mpirun --allow-run-as-root --oversubscribe -n 3"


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


@pytest.mark.parametrize("victim", ["a rank", "the launcher"])
def test_killing_under_mpirun_leaves_nothing(victim, tmp_path):
    require("mpirun")
    flags = ("--launch-with", f"{MPIRUN} --enable-recovery", "--rounds", 2500, "--json")
    with started("run", VALLEY, *flags, cwd=tmp_path) as launcher:

        def workers():
            family = launcher.children(recursive=True)
            return len(family) == 1 + 3 * 3 and [p for p in family if not p.children()]

        rank = wait_until(workers)[0].parent().parent()
        wait_until(lambda: sum(len(p.net_connections()) for p in workers()) == 3 * 2 + 2 * 2)
        family = launcher.children(recursive=True)
        (rank if victim == "a rank" else launcher).send_signal(signal.SIGKILL)
        output, _ = launcher.communicate(timeout=100)
    if victim == "a rank":
        assert launcher.returncode == 3
        assert all('"rank ' in cause for cause in json.loads(output)["lost"].values())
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
