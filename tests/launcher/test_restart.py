"""A service that is stopped or killed, and started again with its state folder."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from fractions import Fraction
from random import Random

import numpy as np
import pytest
import restarts

import fairmesh
from fairmesh import InputError, Instance, generate
from fairmesh.chaos.random_patches import draw_patch
from fairmesh.planning.deployment import plan_deployment
from fairmesh.serving import store
from fairmesh.serving.patches import Revision
from fairmesh.serving.registry import Registry
from fairmesh_protocol.algorithms import Safe
from support.cases import ROOT, UPLINK
from support.command import fairmesh as command
from support.command import started, wait_until
from support.limiters import LoggedLimiters

# The fair values are 24 and 6, so an even share for b would load the link to 1.3.
LINK = Instance(
    {"link": {"capacity": 30, "agents": {"a": 1, "b": 1}}},
    {"big": {"demand": 4, "agents": {"a": 1}}, "small": {"agents": {"b": 1}}},
)
CUT = {"resources": {"link": {"capacity": 5}}}
JOIN = {"resources": {"link": {"agents": {"c": 1}}}, "parties": {"new": {"agents": {"c": 1}}}}


class Limiters(dict):
    """They outlast the service, as real ones do."""

    def __init__(self, **rates):
        super().__init__(rates)
        self.calls, self.totals = [], []

    def set(self, agent, value):
        self[agent] = value
        self.calls.append((agent, value))
        self.totals.append(sum(self.values()))


def serve_once(state, limiters, *patches, instance=LINK, **options):
    limiters.calls, limiters.totals = [], []
    options = {"mode": "tasks", "rounds": 60, "state": state, "on_value": limiters.set} | options
    with fairmesh.serve(instance, **options) as service:
        for patch in patches:
            service.update(patch)
        return service.wait_settled(60)


def killed_after(state, statement):
    """SIGKILL comes the moment that the statement has returned."""
    program = (
        f"import os, fairmesh\ninstance = fairmesh.Instance.from_dict({LINK.to_dict()})\n"
        f"options = dict(mode='tasks', rounds=60, state={str(state)!r}, on_value=print)\n"
        "with fairmesh.serve(instance, **options) as service:\n"
        f"    service.wait_settled(60); {statement}; os.kill(os.getpid(), 9)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == -signal.SIGKILL, done.stderr


@pytest.mark.parametrize("mode", ["tasks", "processes", "workers"])
@pytest.mark.parametrize(
    ("patches", "capacity", "fair"),
    [
        ([], 30, {"a": 24, "b": 6}),
        ([CUT], 5, {"a": 4, "b": 1}),
        ([JOIN], 30, {"a": 20, "b": 5, "c": 5}),
    ],
    ids=["plain", "cut", "newcomer"],
)
def test_restart_resumes_the_revision_and_the_shares(tmp_path, mode, patches, capacity, fair):
    before = serve_once(tmp_path, limiters := Limiters(), *patches, mode=mode)
    after = serve_once(tmp_path, limiters, mode=mode)
    assert after.revision == len(patches) and after.x == limiters == pytest.approx(fair, rel=0.01)
    assert max(limiters.totals) <= capacity * (1 + 1e-9)
    # An agent that outlives its neighbours by long enough falls back to an even share.
    assert all(x > 0.98 * min(before.x[v], capacity / len(fair)) for v, x in limiters.calls)


def test_patch_is_kept_from_the_moment_that_update_returns(tmp_path):
    killed_after(tmp_path, f"service.update({CUT})")
    result = serve_once(tmp_path, limiters := Limiters(a=24, b=6))
    assert result.revision == 1 and limiters == pytest.approx({"a": 4, "b": 1}, rel=0.01)


@pytest.mark.parametrize("options", [{}, {"mode": "workers"}], ids=["same mode", "another"])
def test_agent_that_left_just_before_a_kill_gets_zero_before_its_share_moves(tmp_path, options):
    killed_after(tmp_path, "service.retire('b')")
    serve_once(tmp_path, limiters := Limiters(a=24, b=6), **options)
    assert limiters == {"a": pytest.approx(30), "b": 0} and max(limiters.totals) < 30.1


def test_stopping_waits_for_an_accepted_cut_and_its_result(tmp_path):
    limiters, seen = Limiters(), []

    def read_slowly(result, _):
        time.sleep(0.1)
        seen.append(result.revision)

    with fairmesh.serve(
        LINK, rounds=10_000, on_value=limiters.set, on_result=read_slowly
    ) as service:
        service.update(CUT)
    assert sum(limiters.values()) <= 5 + 1e-8 and seen[-1] == 1


def test_other_mode_keeps_the_patches_and_starts_from_zero(tmp_path, caplog):
    serve_once(tmp_path, limiters := Limiters(), CUT, JOIN)
    result = serve_once(tmp_path, limiters, mode="workers")
    assert result.revision == 2 and result.omega == pytest.approx(5 / 6, rel=0.01)
    assert max(limiters.totals) <= 5 + 1e-8 and "starts from 0" in caplog.text


def test_edited_instance_is_refused_until_fresh_is_given(tmp_path):
    serve_once(tmp_path, limiters := Limiters(), JOIN)
    edited = Revision.first(LINK).patched({"parties": {"big": {"demand": 0.25}}}).instance
    with pytest.raises(InputError, match=r"not the one.*as a patch.*--fresh"):
        serve_once(tmp_path, limiters, instance=edited)
    assert not limiters.calls
    assert serve_once(tmp_path, limiters, instance=edited, fresh=True).revision == 0
    assert limiters == pytest.approx({"a": 6, "b": 24, "c": 0}, rel=0.01)
    assert max(limiters.totals) <= 30 + 1e-8


def test_same_instance_in_another_form_and_a_copy_of_the_latest_revision_are_no_edits(tmp_path):
    serve_once(state := tmp_path / "state", Limiters(), CUT)
    LINK.save(tmp_path / "link.csv")
    for instance in (
        Instance.load(tmp_path / "link.csv"),
        Revision.first(LINK).patched(CUT).instance,
    ):
        assert serve_once(state, Limiters(), instance=instance).revision == 1


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-3], lambda data: data[:5000], lambda data: b"?" * 9000],
    ids=["emptied", "end torn", "cut in half", "overwritten"],
)
def test_damaged_store_is_refused_and_not_read_in_part(tmp_path, damage):
    serve_once(tmp_path, limiters := Limiters(), CUT)
    (path := tmp_path / "service.db").write_bytes(damage(path.read_bytes()))
    try:
        assert serve_once(tmp_path, limiters).revision == 1  # The damage hit only unused bytes.
    except InputError as error:
        assert "service.db" in str(error) and "--fresh" in str(error)
        assert serve_once(tmp_path, limiters, fresh=True).revision == 0
    assert max(limiters.totals) <= 30 + 1e-8


@pytest.mark.parametrize("lose", [lambda path: path.write_bytes(b"?" * 9000), os.unlink])
def test_fresh_start_with_no_store_closes_the_agents_that_patches_added(tmp_path, lose):
    serve_once(tmp_path, limiters := Limiters(), JOIN)
    lose(tmp_path / "service.db")
    serve_once(tmp_path, limiters, fresh=True)
    assert limiters == pytest.approx({"a": 24, "b": 6, "c": 0}, rel=0.01)
    assert max(limiters.totals) <= 30 + 1e-8


def test_fresh_start_on_a_lost_folder_hands_out_no_even_shares(tmp_path):
    serve_once(tmp_path, limiters := Limiters(a=6, b=24), fresh=True)
    assert dict(limiters.calls[:2]) == {"a": 0, "b": 0} and max(limiters.totals) <= 30 + 1e-8
    assert limiters == pytest.approx({"a": 24, "b": 6}, rel=0.01)


def test_leaver_keeps_its_share_while_its_last_call_kills_each_process(tmp_path):
    fatal = f"agent == 'b' and not value and not os.path.exists('{tmp_path}/mended')"
    limiters = LoggedLimiters(tmp_path, f"{fatal} and os._exit(1)")
    options = {"mode": "processes", "rounds": 60, "patience": 2, "on_value": limiters.on_value}
    with fairmesh.serve(LINK, state=tmp_path / "state", **options) as service:
        service.wait_settled(60)
        service.retire("b")
        assert service.wait_settled(60).stuck == ("b",)
        assert limiters.rates == pytest.approx({"a": 24, "b": 6}, rel=0.01)
        (tmp_path / "mended").touch()
        wait_until(lambda: service.wait_settled(60).status == "ok")
    assert limiters.rates == pytest.approx({"a": 30, "b": 0})
    assert limiters.highest_total <= 30 + 1e-8


def test_new_state_folder_is_synced_into_its_parent(tmp_path, monkeypatch):
    synced, fsync = [], os.fsync
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append(os.fstat(fd).st_ino) or fsync(fd))
    serve_once(tmp_path / "new/state", Limiters())
    assert {tmp_path.stat().st_ino, (tmp_path / "new").stat().st_ino} <= {*synced}


def test_torn_journal_costs_its_agent_only_a_moment(tmp_path):
    serve_once(tmp_path, limiters := Limiters())
    (path := tmp_path / "block-0.journal").write_bytes(path.read_bytes()[:-3])
    serve_once(tmp_path, limiters)
    assert ("a", 0) in limiters.calls and max(limiters.totals) <= 30 + 1e-8
    assert limiters == pytest.approx({"a": 24, "b": 6}, rel=0.01)


def test_second_service_is_kept_out_of_the_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "LOCK_SECONDS", 0.1)
    with fairmesh.serve(LINK, state=tmp_path), pytest.raises(InputError, match="another service"):
        serve_once(tmp_path, Limiters(), fresh=True)


def test_journal_of_the_first_release_gives_its_share_back(tmp_path, caplog):
    shutil.copy(ROOT / "tests/formats/1/block-0.journal", tmp_path)
    result = serve_once(tmp_path, limiters := Limiters(), instance=Instance.from_dict(UPLINK))
    assert dict(limiters.calls[:2]) == {"a": pytest.approx(10 / 3), "b": 0}
    assert result.omega == pytest.approx(10 / 3, rel=0.01) and "kept no patches" in caplog.text


def test_full_disk_refuses_patches_and_stops_nothing(tmp_path):
    """A limit on the size of files stands in for it."""
    LINK.save(path := tmp_path / "link.json")
    flags = ("serve", path, "--state", tmp_path / "state", "--json", "--algorithm", "safe")
    with started(*flags, "--out", tmp_path / "out.json", stdin=subprocess.PIPE) as service:

        def send(capacity, size_limit):
            for process in (service, *service.children(recursive=True)):
                process.rlimit(resource.RLIMIT_FSIZE, (size_limit, resource.RLIM_INFINITY))
            patch = f'{{"resources": {{"link": {{"capacity": {capacity}}}}}}}'
            print(patch, file=service.stdin, flush=True)

        wait_until(lambda: '"settled":true' in service.stdout.readline())
        send(7, 16)
        assert "service.db cannot be written" in service.stderr.readline()
        assert '"status":"degraded"' in service.stdout.readline()
        send(6, resource.RLIM_INFINITY)
        line = next(line for line in service.stdout if '"revision":1' in line)
        assert '"x":{"a":3.0' in line and '"status":"ok"' in line
    assert serve_once(tmp_path / "state", Limiters(), mode=None).omega == pytest.approx(
        1.2, rel=0.01
    )


@pytest.fixture
def opened(tmp_path):
    def open_with(instance):
        kept, first = store.Store(tmp_path), Revision.first(instance)
        assert kept.load() is None
        kept.start(first, first, Registry.new(plan_deployment(instance, Safe())))
        return kept, first

    return open_with


def reopened(kept):
    kept.close()
    return (again := store.Store(kept.path.parent)), again.load()[0]


def test_store_gives_back_exactly_what_it_accepted_and_stays_bounded(opened, monkeypatch):
    monkeypatch.setattr(store, "PATCHES_MAX", 20)
    (kept, revision), rng, sizes = opened(generate.sensors(4)), Random(0), []
    odd = {"demand": Fraction(1, 3), "agents": {1: None}}
    party, agent = revision.instance.parties.names[0], revision.instance.agents[0]
    first = [{"Parties": {party: odd}}, {"positions": {agent: np.float32([0.1, 2])}}]
    for number in range(400):
        patch = first[number] if number < len(first) else draw_patch(rng, revision, 12)
        kept.accept(revision := revision.patched(patch))
        if number % 7 == 0:
            kept, stored = reopened(kept)
            assert stored.number == revision.number
            assert stored.instance.to_dict() == revision.instance.to_dict()
            sizes.append(sum(path.stat().st_size for path in kept.path.parent.iterdir()))
    kept.close()
    assert max(sizes) <= 16 * os.sysconf("SC_PAGE_SIZE")


def test_command_says_how_to_go_on_after_an_edit(tmp_path):
    serve_once(tmp_path, Limiters())
    Revision.first(LINK).patched(CUT).instance.save(path := tmp_path / "link.json")
    done = command("serve", path, "--state", tmp_path, stdin=subprocess.DEVNULL)
    assert done.returncode == 2 and "--fresh" in done.stderr and "Traceback" not in done.stderr


def test_slice_of_the_sweep_of_kills_passes(tmp_path):
    assert restarts.sweep(tmp_path, kills=5, seed=1).shown > 0


def test_sweep_of_kills_catches_a_service_that_forgets(tmp_path):
    with pytest.raises((AssertionError, fairmesh.RunError), match=r"lost|overloaded"):
        restarts.sweep(tmp_path, 5, 3, lambda: shutil.rmtree(tmp_path / "state", True))
