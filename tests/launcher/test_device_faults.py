"""Lost and full disks, wrong clocks, and rows that two devices enter at once."""

import math

import pytest
import trio
from msgspec.structs import replace

from fairmesh.devices.memory_disk import MemoryDisk
from fairmesh.errors import InputError, NotStored
from fairmesh_protocol.algorithms import Balance
from support.serving_devices import files_for
from support.simulated_devices import PATIENCE, play

FULL = 10 + 1e-6
FAIR = Balance(40)


def one_link(agents="abc", own=""):
    """Agents in `own` have a resource each, and the others share the link."""
    resources = {f"own-{v}": {"capacity": 99, "agents": {v: 1}} for v in own}
    if agents:
        resources["link"] = {"capacity": 10, "agents": dict.fromkeys(agents, 1)}
    parties = {v: {"agents": {v: 1}} for v in {*agents, *own}}
    return {"version": 2, "resources": resources, "parties": parties}


PAIR = files_for(one_link(), [0, 1, 1], FAIR)
STRANGERS = files_for(one_link("a", own="bc"), [0, 1, 2], FAIR)  # They share no row.


def about(**x):
    return pytest.approx(x, rel=0.02, abs=1e-9)


def link(**change):
    return {"resources": {"link": change}}


def join(agent):
    return link(agents={agent: 1}) | {"parties": {agent: {"agents": {agent: 1}}}}


def leave(agent):
    return link(agents={agent: None}) | {"parties": {agent: None}}


def damage(devices, device, *names):
    for name in names:
        devices.disks[device].replace(name.replace("journal", f"block-{device}.journal"), b"?")


@pytest.mark.parametrize("lag", [0.8, math.inf])
@pytest.mark.parametrize("damaged", [(), ("journal",), ("journal", "limiters")])
def test_leaver_is_given_0_after_a_kill_before_its_share_moves(lag, damaged):
    async def script(devices):
        await devices.start()
        await devices.settle()
        devices.lags["c"] = lag
        await devices.patch(1, leave("c"))
        await trio.sleep(0.3)
        await devices.kill(1)
        damage(devices, 1, *damaged)
        await devices.start(1)
        await trio.sleep(3 * PATIENCE)
        devices.hurry()
        await devices.settle()
        assert devices.peak("abc") <= FULL and devices.x == about(a=5, b=5, c=0)

    play(PAIR, script)


@pytest.mark.parametrize("lag", [0.8, math.inf])
@pytest.mark.parametrize("damaged", [(), ("rows", "journal"), ("limiters",)])
@pytest.mark.parametrize(
    ("files", "fair"),
    [(PAIR, about(a=10 / 3, b=10 / 3, c=10 / 3, d=0)), (STRANGERS, about(a=10, b=99, c=99, d=0))],
)
def test_added_agent_keeps_its_share_through_a_fresh_start_until_it_has_0(
    files, fair, damaged, lag
):
    async def script(devices):
        await devices.start()
        await devices.patch(1, join("d"))
        await devices.settle()
        assert devices.x["d"] > 2
        await devices.kill()
        devices.lags["d"] = lag
        for device in range(len(files)):
            damage(devices, device, *damaged)
            await devices.start(device, fresh=True)
            await trio.sleep(2 * PATIENCE)
        devices.hurry()
        await devices.settle()
        assert devices.peak("abcd" if files is PAIR else "ad") <= FULL and devices.x == fair

    play(files, script)


def test_no_share_moves_while_an_agent_that_only_the_journal_names_is_stuck():
    async def script(devices):
        await devices.start()
        await devices.patch(1, join("d"))
        await devices.settle()
        await devices.kill()
        devices.lags["d"] = math.inf
        for device in range(2):
            damage(devices, device, "rows", "limiters")
        await devices.start(fresh=True)
        await trio.sleep(2 * PATIENCE)
        devices.hurry()
        await devices.settle()
        assert devices.peak("abcd") <= FULL and devices.x["a"] > 3

    play(PAIR, script)


def test_agent_of_a_forgotten_row_is_given_0_once():
    async def script(devices):
        await devices.start()
        await devices.patch(1, {"resources": {"spare": {"capacity": 4, "agents": {"d": 1}}}})
        await devices.patch(1, {"parties": {"d": {"agents": {"d": 1}}}})
        await devices.settle()
        assert devices.x["d"] > 1
        for fresh in (True, False):
            await devices.kill(1)
            devices.x.pop("d")
            await devices.start(1, fresh=fresh)
            await devices.settle()
            assert devices.x.get("d") == (0 if fresh else None)

    play(PAIR, script)


def test_one_fresh_device_gets_its_added_agent_back_from_a_peer():
    async def script(devices):
        await devices.start()
        await devices.patch(1, join("d"))
        await devices.patch(1, {"parties": {"a": {"agents": {"d": 1}}, "d": None}})
        await devices.settle()
        await devices.kill(1)
        with devices.cut_off(1):
            await devices.start(1, fresh=True)
            await trio.sleep(PATIENCE)
        await devices.settle()
        assert devices.peak("abcd") <= FULL
        assert devices.x["d"] > 0 and devices.x["a"] + devices.x["d"] == pytest.approx(10 / 3, 0.02)

    play(PAIR, script)


def test_fresh_device_learns_that_it_had_left_a_row_of_its_file():
    async def script(devices):
        await devices.start()
        await devices.patch(1, join("d"))
        await devices.patch(0, leave("a"))
        await devices.settle()
        await devices.kill(0)
        devices.disks[0] = MemoryDisk()
        await devices.start(0, fresh=True)
        await devices.settle()
        assert devices.peak("ad") <= FULL and devices.x["a"] == 0

    play(STRANGERS, script)


def test_leaver_that_only_a_peer_remembers_is_given_0_before_its_share_moves():
    async def script(devices):
        await devices.start()
        await devices.patch(1, join("d"))
        await devices.settle()
        await devices.kill(1)
        await devices.patch(0, link(agents={"d": None}))
        devices.disks[1], devices.lags["d"] = MemoryDisk(), 0.8
        with devices.cut_off(1):
            await devices.start(1, fresh=True)
        await devices.settle()
        assert devices.peak("abcd") <= FULL and devices.x["d"] == 0

    play(PAIR, script)


@pytest.mark.parametrize("fresh", [False, True])
def test_start_on_a_lost_folder_warns_of_a_silent_peer_and_is_put_right_by_it(fresh):
    async def script(devices):
        await devices.start()
        await devices.patch(0, {"parties": {"a": {"demand": 18}}})
        await devices.settle()
        await devices.kill()
        devices.disks[1] = MemoryDisk()
        devices.warnings.clear()
        await devices.start(1, fresh=fresh)
        assert devices.warned(1, 'may be overloaded until "d0"') == 1
        await devices.start(0)
        await devices.settle()
        assert devices.x == about(a=9, b=0.5, c=0.5)
        assert (devices.peak("abc") <= FULL) == fresh

    play(PAIR, script)


def test_device_that_is_remembered_says_once_what_it_has_lost():
    async def script(devices):
        await devices.start()
        await devices.patch(1, join("d"))
        await devices.patch(1, {"parties": {"b": {"limit": 1}}})
        await devices.settle()
        devices.disks[1] = MemoryDisk()
        for _ in range(2):
            await devices.kill(1)
            await devices.start(1)
            await devices.settle()
            assert devices.warned(1, "was lost", 'party "b"', 'No party is left for "d"') == 1

    play(PAIR, script)


def test_device_that_is_remembered_warns_of_a_silent_one_that_may_be_in_its_rows():
    async def script(devices):
        await devices.start()
        await devices.patch(1, join("d"))
        await devices.settle()
        await devices.kill(0, 1)
        devices.disks[0] = MemoryDisk()
        devices.warnings.clear()
        await devices.start(0)
        assert devices.warned(0, "was lost") and devices.warned(0, 'overloaded until "d1"')
        await devices.start(1)
        await devices.settle()
        assert devices.x == about(a=5, b=99, c=99, d=5)

    play(STRANGERS, script)


def new_resource(agent):
    return {"resources": {"new": {"capacity": 10, "agents": {agent: 1}}}}


def new_limit(agent):
    return {"parties": {"new": {"limit": 10, "agents": {agent: 1}}}}


def emptied_resource(agent):
    return {"resources": {"old": {"agents": {agent: 1}}}}


APART = files_for(one_link("", own="abcd"), [0, 1, 2, 3], FAIR)


@pytest.mark.parametrize("enter", [new_resource, new_limit, emptied_resource])
@pytest.mark.parametrize("seed", [0, 1])
def test_devices_that_enter_one_row_at_once_share_it(enter, seed):
    async def script(devices):
        await devices.start()
        await devices.patch(3, {"resources": {"old": {"capacity": 10, "agents": {"d": 1}}}})
        await devices.patch(3, {"resources": {"old": None}})
        await devices.settle()
        entered = []

        async def send(device):
            await trio.sleep(0.02 * seed * (2 - device))
            assert not (await devices.patch(device, enter("abc"[device]))).warnings
            await devices.services[device].flush()
            entered.append("abc"[device])
            peaks.append(devices.peak(entered[:-1]))
            devices.history.clear()

        peaks = []
        async with trio.open_nursery() as senders:
            for device in range(3):
                senders.start_soon(send, device)
        await devices.settle()
        assert max(*peaks, devices.peak("abc")) <= FULL
        assert devices.x == about(a=10 / 3, b=10 / 3, c=10 / 3, d=99)

    play(APART, script, seed)


def test_device_asks_again_one_that_has_begun_to_enter_the_row_since_it_answered():
    async def script(devices):
        await devices.start()
        async with trio.open_nursery() as senders:
            with devices.paths.cut({(1, 2)}):
                senders.start_soon(devices.patch, 1, new_resource("b"))
                await trio.sleep(1)
                await devices.patch(0, new_resource("a"))
        await devices.settle()
        assert devices.x == about(a=5, b=5, c=99, d=99)

    play(APART, script)


def test_files_that_list_only_neighbours_find_the_others_through_them():
    chain = one_link("", own="abcd")
    chain["parties"] = {pair: {"agents": dict.fromkeys(pair, 1)} for pair in ("ab", "bc", "cd")}

    async def script(devices):
        await devices.start()
        async with trio.open_nursery() as senders:
            senders.start_soon(devices.patch, 0, new_resource("a"))
            senders.start_soon(devices.patch, 3, new_resource("d"))
        await trio.sleep(1)
        devices.history.clear()
        await devices.settle()
        assert devices.peak("ad") <= FULL

    play([replace(file, contacts=[]) for file in files_for(chain, [0, 1, 2, 3], FAIR)], script)


@pytest.mark.parametrize("enter", [new_resource, new_limit])
@pytest.mark.parametrize("restart", [False, True])
def test_row_that_was_made_on_both_sides_of_a_break_is_warned_of_and_merges(enter, restart):
    async def script(devices):
        await devices.start()
        with devices.cut_off(0):
            await devices.patch(0, enter("a"))
            (warning,) = (await devices.patch(1, enter("b"))).warnings
            assert warning.startswith('"d0" did not answer') and '"new"' in warning
            await devices.settle()
            if restart:
                await devices.kill()
                await devices.start()
        await devices.settle()
        assert devices.x == about(a=5, b=5, c=99, d=99)

    play(APART, script)


def test_device_that_has_just_come_back_is_asked_before_a_row_is_made():
    async def script(devices):
        await devices.start()
        await devices.patch(0, new_resource("a"))
        await devices.kill(0)
        await devices.patch(1, new_limit("b"))
        await devices.settle()
        await devices.start(0)
        assert not (await devices.patch(1, new_resource("b"))).warnings
        await devices.settle()
        assert devices.x == about(a=5, b=5, c=99, d=99)

    play(APART, script)


def test_emptied_resource_is_refused_while_a_device_is_silent():
    async def script(devices):
        await devices.start()
        await devices.patch(0, {"resources": {"old": {"capacity": 10, "agents": {"a": 1}}}})
        await devices.patch(0, {"resources": {"old": None}})
        await devices.kill(2)
        await devices.settle()
        with pytest.raises(InputError, match='"d2" may have joined it'):
            await devices.patch(1, emptied_resource("b"))

    play(APART, script)


@pytest.mark.parametrize(
    ("early", "late", "total"),
    [
        (link(capacity=90), link(capacity=3), 3),
        (link(agents=dict.fromkeys("abc", 0.1)), link(agents=dict.fromkeys("abc", 5)), 2),
    ],
)
def test_later_patch_wins_though_a_clock_was_once_wrong(early, late, total):
    async def script(devices):
        await devices.start(0)
        await devices.start(1, clock_error=3e7)
        await devices.patch(1, link(capacity=10))
        await devices.settle()
        await devices.kill()
        await devices.start(1)
        for _ in range(3):
            await devices.patch(1, early)
        await devices.kill()
        await devices.start(0)
        await devices.patch(0, late)
        await devices.start(1)
        await devices.settle()
        assert sum(devices.x.values()) == pytest.approx(total, 0.02)

    play(PAIR, script)


@pytest.mark.parametrize("restart", [False, True])
def test_device_with_a_full_disk_is_degraded_obeys_cuts_and_recovers(restart):
    async def script(devices):
        await devices.start()
        await devices.settle()
        devices.disks[1].full = True
        if restart:
            await devices.kill(1)
            await devices.start(1)
        await devices.patch(0, link(capacity=3))
        await trio.sleep(3 * PATIENCE)
        healthy, full = (devices.services[device].state for device in range(2))
        assert 2.9 < sum(devices.x.values()) <= 3 + 1e-6
        assert (healthy.settled, healthy.unreachable) == (True, ["d1"])
        assert (full.settled, full.status, full.unreachable) == (False, "degraded", [])
        assert "No space left" in full.to_dict()["disk_error"]
        assert devices.warned(0, '"d1"', "cannot write") and devices.warned(1, "No space") == 1
        with pytest.raises(NotStored, match="Make room"):
            await devices.patch(1, link(capacity=50))
        devices.disks[1].full = False
        await devices.settle()
        assert [service.state.status for service in devices.services.values()] == ["ok", "ok"]
        assert devices.services[1].state.rows()["resources"]["link"]["capacity"] == 3

    play(PAIR, script)


def test_device_that_joined_while_a_disk_was_full_is_met_once_there_is_room():
    async def script(devices):
        await devices.start(0)
        devices.disks[0].full = True
        await devices.start(1)
        await devices.patch(1, join("d"))
        await trio.sleep(2 * PATIENCE)
        devices.disks[0].full = False
        await devices.settle()
        assert devices.x == about(a=5, b=99, d=5)

    first, late = files_for(one_link("a", own="b"), [0, 1], FAIR)
    play([replace(first, contacts=[]), late], script)


def test_device_that_answers_is_not_written_off_for_a_full_disk():
    async def script(devices):
        await devices.start()
        await devices.settle()
        devices.disks[1].full = True
        await devices.services[0].retire("b", "c")
        await trio.sleep(4 * PATIENCE)
        assert devices.services[0].state.settled
        devices.disks[1].full = False
        await devices.settle()
        assert devices.peak("abc") <= FULL and devices.x == about(a=10, b=0, c=0)

    play(PAIR, script)


def test_device_that_was_written_off_takes_nothing_though_its_disk_is_full():
    async def script(devices):
        await devices.start()
        await devices.settle()
        await devices.kill(1)
        devices.x.update(b=0, c=0)  # The user has switched them off.
        await devices.services[0].retire("b", "c")
        await devices.settle()
        devices.disks[1].full = True
        await devices.start(1)
        await trio.sleep(3 * PATIENCE)
        assert devices.peak("abc") <= FULL and devices.x == about(a=10, b=0, c=0)

    play(PAIR, script)
