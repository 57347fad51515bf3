"""Epochs under cuts, streams of patches and lost peers, judged by what callbacks are given."""

import functools
import statistics

import pytest
import trio

from fairmesh_protocol.algorithms import Averaging, Balance, Safe
from fairmesh_protocol.errors import Offence, Violation
from fairmesh_protocol.service import epochs
from fairmesh_runtime.faults.simulator import Simulation
from support.one_link import PATIENCE, one_link

BALANCE = Balance(rounds=60)
SLACK = 1 + 1e-9


def simulated(test):
    @functools.wraps(test)
    def run(**arguments):
        Simulation(0, PATIENCE).run(functools.partial(test, **arguments), 1000)

    return run


@pytest.mark.parametrize("home_of_z", [0, 1], ids=["one block", "two blocks"])
@pytest.mark.parametrize("seconds", [0.2, 3], ids=["slow", "stuck"])
@pytest.mark.parametrize("pause", [0.3, 0.7, 0.9, 1.0])
@simulated
async def test_load_that_has_met_a_cut_stays_under_it(home_of_z, seconds, pause):
    async with one_link({"a": 0, "z": home_of_z, "idle": 2}, BALANCE) as link:
        link.demands = {"z": 4, "idle": 0}
        link.tell()
        await trio.sleep(5)
        link.call_seconds = lambda agent, value: seconds * (agent == "z" and value < 3)
        link.demands = {"a": 4, "idle": 0}
        link.tell()
        await trio.sleep(pause)
        link.capacity, link.totals = 5, []
        link.tell()
        await trio.sleep(20)
        fitted = next(n for n, total in enumerate(link.totals) if total <= 5 * SLACK)
        assert max(link.totals[fitted:]) <= 5 * SLACK
        assert link.in_force == pytest.approx({"a": 4, "z": 1, "idle": 0}, rel=0.02)


GUESTS = {  # Guest n's name and block, and how many patches later it leaves.
    "one name comes and goes": (lambda n: ("guest", 1), 1),
    "new names": (lambda n: (f"guest{n}", n % 2), 5),
    "a block comes and goes": (lambda n: ("guest", 2), 1),
    "new blocks": (lambda n: (f"guest{n}", 2 + n), 5),
}


@pytest.mark.parametrize(
    ("guests", "period", "algorithm"),
    [
        *((guests, 0.11, BALANCE) for guests in GUESTS),
        ("one name comes and goes", 0.02, BALANCE),
        ("new names", 0.04, Safe()),
        ("a block comes and goes", 0.11, Averaging(1)),
    ],
)
@simulated
async def test_newcomer_is_served_while_others_never_stop_joining(guests, period, algorithm):
    guest, stay = GUESTS[guests]
    async with one_link({"b": 1, "c": 0}, algorithm, delay=0.03) as link:
        link.lags = {0: 0.05}
        link.tell()
        await trio.sleep(5)
        for step in range(round(10 / period)):
            if step % 2 == 0:
                link.join(*guest(step // 2))
            elif step >= stay:
                link.leave(guest((step - stay) // 2)[0])
            if step == 10:
                link.join("a", 0)
            await trio.sleep(period)
        assert min(link.in_force[agent] for agent in "abc") > 0.8 * 10 / (4 + stay // 2)
        assert max(link.totals) <= 10 * SLACK
        await trio.sleep(2 * PATIENCE)
        share = 10 / len(link.homes)
        assert [link.in_force[agent] for agent in link.homes] == pytest.approx(
            [share] * len(link.homes), rel=0.01
        )


@pytest.mark.parametrize("own_blocks", [False, True], ids=["in old blocks", "in new blocks"])
@simulated
async def test_guests_who_stay_a_while_are_served_and_strand_nothing_for_long(own_blocks):
    async with one_link({"a": 0, "b": 1}, Balance(rounds=20), delay=0.01) as link:
        link.lags, last_values = {0: 0.02}, []
        link.tell()
        for n in range(14):
            await trio.sleep(0.2)
            link.join(f"guest{n}", 2 + n if own_blocks else n % 2)
            await trio.sleep(0.2)
            if n >= 4:
                last_values.append(link.in_force[f"guest{n - 4}"])
                link.leave(f"guest{n - 4}")
        assert min(statistics.median(last_values), link.in_force["a"]) > 0.8 * 10 / 7
        assert max(link.totals) <= 10 * SLACK


@simulated
async def test_epoch_ends_though_each_new_block_brings_in_a_newer_one():
    async with one_link({"a": 0, "b": 1}, Balance(rounds=20), delay=0.05) as link:
        link.demands = {"a": 0}
        link.tell()
        await trio.sleep(5)
        link.demands = {"a": 100}
        for n in range(14):
            link.join(f"guest{n}", 2 + n)
            await trio.sleep(0.4)
        assert link.in_force["a"] > 5


@simulated
async def test_epoch_goes_on_when_a_peer_that_broke_a_rule_then_leaves(monkeypatch):
    monkeypatch.setattr(epochs, "INTERRUPTIONS_MAX", 0)
    async with one_link({"a": 0, "b": 1, "c": 2}, Balance(rounds=200)) as link:
        link.tell()
        link.join("d", 0)
        await trio.sleep(1)
        (region,) = link.loops[0].epochs.regions
        region.play.participant.lose(2, Violation(Offence.MALFORMED, "planted"))
        await trio.sleep(0.3)
        link.leave("c")
        await trio.sleep(2 * PATIENCE)
        assert link.in_force == pytest.approx({**dict.fromkeys("abd", 10 / 3), "c": 0}, rel=0.01)


@simulated
async def test_block_that_we_know_only_by_an_agent_that_has_left_is_granted_nothing():
    async with one_link({"a": 0, "x": 1}, Safe()) as link:
        link.tell()
        await trio.sleep(1)
        link.lags = {0: 4}
        link.leave("x")
        await trio.sleep(1)
        link.lags = {0: 8}  # So block 0 knows of the leave well before it knows of the join.
        link.join("y", 1)
        await trio.sleep(3 * PATIENCE)
        assert max(link.totals) <= 10 * SLACK
        assert link.in_force == pytest.approx({"a": 5, "x": 0, "y": 5})


@simulated
async def test_survivors_keep_what_they_hold_and_share_what_one_of_them_frees():
    async with one_link({"a": 0, "b": 1, "c": 2}, Balance(rounds=200)) as link:
        link.demands = {"a": 7, "b": 2}
        link.tell()
        await trio.sleep(10)
        link.calls.clear()
        link.kill(2)
        await trio.sleep(2 * PATIENCE)
        link.demands["b"] = 0
        link.tell()
        await trio.sleep(10)
        assert link.in_force == pytest.approx({"a": 9, "b": 0, "c": 1}, rel=0.01)
        link.kill(1)
        await trio.sleep(2 * PATIENCE)
        assert all(value > 6.9 for agent, value in link.calls if agent == "a")
        assert link.in_force["a"] == pytest.approx(9, rel=0.01)


@pytest.mark.parametrize("algorithm", [Balance(rounds=4), Safe(), Averaging(1)])
@simulated
async def test_last_survivor_keeps_its_value(algorithm):
    async with one_link({"a": 0, "b": 1}, algorithm) as link:
        link.tell()
        await trio.sleep(5)
        link.kill(1)
        await trio.sleep(2 * PATIENCE)
        assert link.in_force == pytest.approx({"a": 5, "b": 5})


@pytest.mark.parametrize("seconds", [0, 3], ids=["at once", "stuck"])
@simulated
async def test_leavers_share_goes_to_the_living_beside_a_dead_block(seconds):
    async with one_link({"a": 0, "b": 1, "x": 1, "dead": 2}, Balance(rounds=200)) as link:
        link.tell()
        await trio.sleep(10)
        link.kill(2)
        await trio.sleep(2 * PATIENCE)
        link.call_seconds = lambda agent, value: seconds * (agent == "x")
        link.leave("x")
        await trio.sleep(15)
        assert link.in_force == pytest.approx({"a": 3.75, "b": 3.75, "x": 0, "dead": 2.5}, rel=0.01)
        assert max(link.totals) <= 10 * SLACK


@simulated
async def test_tighter_limit_that_is_still_met_takes_nothing():
    async with one_link({"a": 0, "b": 1}, Balance(rounds=200)) as link:
        link.demands = {"a": 4}
        for link.limit in (None, 1000, 10.5):
            link.calls.clear()
            link.tell()
            await trio.sleep(10)
        assert all(value > 7.9 for agent, value in link.calls if agent == "a")


@simulated
async def test_flush_waits_until_a_first_limit_is_met_though_a_peer_is_silent():
    async with one_link({"a": 0, "b": 1}, Balance(rounds=200)) as link:
        link.demands, link.lags = {"a": 4}, {1: 99}
        link.tell()
        await trio.sleep(10)
        link.kill(1)
        link.limit = 9
        link.tell()
        await trio.sleep(0.01)
        assert link.in_force["a"] > 7.9
        await link.loops[0].flush()
        assert link.in_force["a"] == pytest.approx(4.5)


@pytest.mark.parametrize("lag", [0, 0.5])
@pytest.mark.parametrize(("limit", "least"), [(1000, 7.9), (10.5, 7.9), (5, 2.4)])
@simulated
async def test_first_limit_takes_only_what_it_must(limit, least, lag):
    async with one_link({"a": 0, "b": 1}, Balance(rounds=200)) as link:
        link.demands, link.lags = {"a": 4}, {1: lag}
        link.tell()
        await trio.sleep(10)
        link.calls.clear()
        link.limit = limit
        link.tell()
        await trio.sleep(lag + 0.2)
        assert link.totals[-1] <= limit * SLACK
        await trio.sleep(10)
        assert all(value > least for agent, value in link.calls if agent == "a")
        assert link.in_force["a"] == pytest.approx(0.8 * min(limit, 10), rel=0.01)
