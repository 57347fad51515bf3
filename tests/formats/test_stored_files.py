"""Files as a release wrote them must open whole in every later one. Never edit them."""

import json
import shutil
from pathlib import Path
from random import Random

import pytest

from fairmesh import Instance, Result, check, serve
from fairmesh.devices.formats import AuthorityFile, DeviceFile
from fairmesh.devices.gather import read_result
from fairmesh.devices.state_folder import open_storage
from fairmesh.htb.traffic_map import TrafficMap
from fairmesh.planning.fault_plans import read_plan
from fairmesh.progress import silent
from fairmesh.remote.hosts import Host, read_hosts
from fairmesh.serving.first_journals import migrate
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.replication.replica import Replica
from fairmesh_runtime.agent.service_journal import read_journal
from support.cases import OUTAGE, UPLINK
from support.serving_devices import patch

STORED = Path(__file__).with_name("1")
PAIR = Instance.from_dict(UPLINK)


@pytest.mark.parametrize("name", ["instance.json", "instance.csv"])
def test_instance_opens(name):
    assert Instance.load(STORED / name).to_dict() == PAIR.to_dict()


@pytest.mark.parametrize("name", ["result.json", "degraded-result.json", "served-result.json"])
def test_result_opens_whole_and_passes(name, tmp_path):
    (result := Result.load(STORED / name)).save(again := tmp_path / name)
    assert json.loads((STORED / name).read_text()).items() <= json.loads(again.read_text()).items()
    assert check(PAIR, result).passed


@pytest.mark.parametrize("name", ["instance.json", "instance.csv"])
def test_instance_with_limits_opens_and_its_result_passes(name):
    instance = Instance.load((stored := STORED.with_name("2")) / name)
    assert instance.to_dict() == OUTAGE
    result = Result.load(stored / "limited-result.json")
    assert result.certificate.limit_prices and check(instance, result).passed


def test_plan_and_host_file_open():
    faults = read_plan(STORED / "plan.toml", PAIR).faults
    assert [(fault.kind, fault.round) for fault in faults] == [("corrupt", 2), ("crash", 3)]
    assert read_hosts(STORED / "hosts.toml")[1] == Host(
        "two", slots=2, ports=range(7470, 7480), address="127.0.0.1", agents=("b",)
    )


def test_serving_device_resumes_with_its_patch_and_its_share(tmp_path):
    """The keys have been blanked."""
    stored = shutil.copytree(STORED.with_name("2") / "device", tmp_path / "device")
    file = DeviceFile.load(stored / "d0.json")
    assert json.loads(file.to_json()) == json.loads((stored / "d0.json").read_text())
    assert [d.device for d in AuthorityFile.load(stored / "authority.key").devices] == ["d0", "d1"]
    with open_storage(file, stored / "d0.state") as storage:
        (uplink,) = storage.snapshot.rows
        assert uplink.settings["scale"] == 4 and not storage.first_start
        assert storage.journal.recall().values == pytest.approx({"a": 4 / 3})


def test_rows_of_version_1_are_kept_whole_by_the_next_patch(tmp_path):
    stored = shutil.copytree(STORED.with_name("2") / "device", tmp_path / "device")
    file = DeviceFile.load(stored / "d0.json")
    with open_storage(file, stored / "d0.state") as storage:
        old = storage.snapshot
        replica = Replica(storage.origin, old, storage.save, lambda: 0, Random(0))
        patch(replica, {"resources": {"spare": {"capacity": 1, "agents": {"c": 1}}}})
    with open_storage(file, stored / "d0.state") as storage:
        new = storage.snapshot
        assert (new.birth, new.births, new.patches) == (old.birth, old.births, old.patches + 1)
        assert new.rows[:1] == old.rows and storage.open_agents == {"a", "c"}


@pytest.mark.parametrize("fresh", [False, True])
def test_device_opens_its_logs_of_rows_and_limiters(tmp_path, fresh):
    state = shutil.copytree(STORED.with_name("3") / "d0.state", tmp_path / "d0.state")
    file = DeviceFile.load(STORED.with_name("2") / "device/d0.json")
    if fresh:
        (state / "rows").unlink()
    with open_storage(file, state, fresh) as storage:
        (uplink,) = (row for row in storage.snapshot.rows if row.name == "uplink")
        found = uplink.settings["scale"], [agent.name for agent in uplink.leavers]
        assert found == ((10, ["c"]) if fresh else (6, [])) and storage.open_agents == {"a", "c"}


def test_trace_opens_and_passes():
    stored = STORED.with_name("3")
    verdict = check(Instance.load(stored / "traced.json"), trace=stored / "trace.jsonl")
    assert verdict.passed and verdict.max_load == pytest.approx(1)
    assert "6 values" in verdict.findings[0].detail


def test_device_file_and_outputs_open():
    """The keys have been blanked."""
    file = DeviceFile.load(STORED / "device.json")
    assert json.loads(file.to_json()) == json.loads((STORED / "device.json").read_text())
    result = read_result(PAIR, sorted(STORED.glob("*.out.json")), silent)
    assert result.x == pytest.approx({"a": 10 / 3, "b": 10 / 3})


@pytest.mark.parametrize("version", ["1", "2"])
def test_output_says_what_a_missing_device_was_granted(version):
    result = read_result(PAIR, [STORED.with_name(version) / "one.out.json"], silent)
    assert result.reserved == pytest.approx({"uplink": 2 / 3})


def test_journal_opens_with_its_share_and_its_value(tmp_path):
    journal = Path(shutil.copy(STORED / "block-0.journal", tmp_path))
    assert migrate(journal, PAIR, b"this service")
    saved = read_journal(journal.read_bytes()).saved
    (stake,) = saved.stakes.values()
    assert saved.values == pytest.approx({"a": 10 / 3})
    assert stake.held["a"] / (stake.size * EVEN_SHARE) == pytest.approx(1 / 3)


def test_state_folder_resumes_with_its_patch_and_its_shares(tmp_path):
    stored, calls = STORED.with_name("2"), []
    state = shutil.copytree(stored / "state", tmp_path / "state")
    with serve(PAIR, mode="tasks", state=state, on_value=lambda *call: calls.append(call)) as again:
        assert again.result.revision == 1
        assert check(again.instance, last := Result.load(stored / "served-result.json")).passed
    assert dict(calls[:3]) == last.x == pytest.approx(dict.fromkeys("abc", 1), rel=0.01)


def test_traffic_map_opens():
    unit, entries = TrafficMap.load(STORED.with_name("2") / "traffic.toml")
    places = [(each.agent, each.device, each.interface, len(each.matches)) for each in entries]
    assert (unit, places) == (1e6, [("a", "west", "eth0", 1), ("b", "east", "eth1", 2)])
