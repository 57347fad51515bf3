"""A device's state folder, and what a patch costs as the device grows."""

import json
import sys
from random import Random

import pytest

from fairmesh import InputError
from fairmesh.devices import disk as disk_module
from fairmesh.devices.memory_disk import MemoryDisk
from fairmesh.errors import RunError
from fairmesh_protocol.replication import replica as replica_module
from fairmesh_protocol.replication.replica import NotSaved, Replica
from fairmesh_protocol.service.rows import RESOURCE
from support.serving_devices import files_for, patch
from support.simulated_devices import play


def file_with(rows):
    agents = [f"a{number}" for number in range(rows)]
    resources = {agent: {"agents": {agent: 1}} for agent in agents}
    parties = {agent: {"agents": {agent: 1}} for agent in agents}
    return files_for({"version": 1, "resources": resources, "parties": parties}, [0] * rows)[0]


FILE = file_with(1)


def capacity(value):
    return {"resources": {"a0": {"capacity": value}}}


def opened(disk):
    storage = disk.open(FILE, random := Random(0))
    return Replica(storage.origin, storage.snapshot, storage.save, lambda: 0, random), storage


def capacity_on(disk):
    return opened(disk)[0].row((RESOURCE, "a0")).settings["scale"]


def test_files_stay_small_and_reopen_whole_as_names_come_and_go(monkeypatch):
    monkeypatch.setattr(disk_module, "CHANGE_BYTES_MIN", 500)
    monkeypatch.setattr(replica_module, "FORMER_ROWS_MAX", 4)
    monkeypatch.setattr(replica_module, "FORMER_AGENTS_MAX", 4)
    replica, storage = opened(disk := MemoryDisk())
    for name in map(str, range(80)):
        patch(replica, {"resources": {name: {"capacity": 1, "agents": {name: 1}}}})
        assert opened(disk)[1].open_agents == {"a0", name}
        patch(replica, {"resources": {name: None}})
        row = replica.row((RESOURCE, name))
        replica.write([row.released(row.entries)])
        storage.close([name])
        again, _ = opened(disk)
        assert dict(again.rows) == dict(replica.rows) and again.patches == replica.patches
        assert again.snapshot().homes == replica.snapshot().homes
        assert len(disk.read("rows")) + len(disk.read("limiters")) < 6000


def test_patch_that_a_crash_cut_short_is_left_out_and_any_later_cut_is_found():
    replica, _ = opened(disk := MemoryDisk())
    patch(replica, capacity(2))
    before = disk.read("rows")
    patch(replica, capacity(3))
    after = disk.read("rows")
    assert [json.loads(line).get("patches") for line in after.splitlines()] == [None, None, 1, 2]
    for size in range(0, len(after), 7):
        disk.replace("rows", before + after[len(before) : size])
        assert capacity_on(disk) == 2
        disk.replace("rows", after[:size])
        with pytest.raises(InputError, match="rows: is damaged"):
            opened(disk)
    disk.replace("rows", before + after[len(before) :])
    patch(opened(disk)[0], capacity(4))
    assert capacity_on(disk) == 4


def test_full_disk_loses_nothing():
    replica, storage = opened(disk := MemoryDisk())
    patch(replica, capacity(2))
    disk.full = True
    with pytest.raises(NotSaved):
        patch(replica, capacity(3))
    with pytest.raises(RunError, match="Make room"):
        disk.open(FILE, Random(0), fresh=True)
    storage.retry(replica.snapshot)
    assert storage.error and capacity_on(disk) == 2
    disk.full = False
    patch(replica, capacity(4))
    assert storage.error is None and capacity_on(disk) == 4


def lines_run_for(rows, make_patch):
    """From a patch until the device has settled. Unlike a time, it does not vary with the load."""
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += event == "line"
        return trace if frame.f_globals.get("__name__", "").startswith("fairmesh") else None

    async def script(devices):
        await devices.start()
        await devices.settle()
        written, before = len(devices.disks[0].read("rows")), sys.gettrace()
        sys.settrace(trace)
        try:
            await devices.patch(0, make_patch(rows))
            await devices.services[0].flush()
        finally:
            sys.settrace(before)
        sizes.append(len(devices.disks[0].read("rows")) - written)

    sizes = []
    play([file_with(rows)], script)
    return count, *sizes


def test_small_patch_costs_the_same_on_a_large_device():
    small, large = (lines_run_for(rows, lambda rows: capacity(2)) for rows in (10, 500))
    assert large == pytest.approx(small, rel=0.1)


def test_large_patch_costs_in_proportion_to_its_rows():
    def newcomers(rows):
        return {"resources": {f"a{n}": {"agents": {f"b{n}": 1}} for n in range(rows)}}

    (small, _), (large, _) = (lines_run_for(rows, newcomers) for rows in (30, 300))
    assert large < 12 * small
