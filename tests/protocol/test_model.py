"""Spin proves the escrow at small sizes, the proof can fail, and its page matches the code."""

import ast
import importlib.util
import re
import subprocess
import sys
from functools import cache
from random import Random

import pytest
import trio
from trio.testing import MockClock

from fairmesh_protocol.algorithms.balance.algorithm import Balance
from fairmesh_protocol.handshake import Credentials
from fairmesh_protocol.service.rows import PARTY, RESOURCE, Row, Update
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.agent.service_journal import ServiceJournal
from fairmesh_runtime.agent.service_loop import ServiceLoop
from fairmesh_runtime.faults.simulator import MemoryNetwork
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.network import Address
from support.cases import ROOT
from support.remote import require

RUNNER = ROOT / "protocol/model/check.py"
PAGE = (ROOT / "docs/proof.md").read_text()
ONE_BLOCK = "BLOCKS=1 AGENTS=2"
LEAVER_BESIDE_A_MEMBER = "AGENTS=3 EPOCHS=1 LEAVES=1"
# Each size is part of a quick search that finds nothing, so the violation is the fault's doing.
FAULTS = {
    "GRANT_FIRST": "",
    "NO_JOURNAL": "CRASHES=1",
    "PUBLISH_ONCE": "CUTS=1",
    "GIVE_IN_USE": f"{ONE_BLOCK} CUTS=1",
    "STUCK_GIVES": ONE_BLOCK,
    "TRUST_DAMAGE": f"{ONE_BLOCK} CRASHES=1",
    "BEGIN_FIRST": f"{ONE_BLOCK} CRASHES=1",
    "LATE_GRANT": "",
    "PARTIAL_RECOUNT": "",
    "STUCK_RECOUNT": f"{ONE_BLOCK} CRASHES=1",
    "STALE_CAPACITY": f"{ONE_BLOCK} CUTS=1",
    "LEAVER_RECOUNT": f"{ONE_BLOCK} LEAVES=1",
    "EARLY_RELEASE": "LEAVES=1",
    "UNKNOWN_MEMBERS": "LEAVES=1 JOINS=1",
    "FRESH_DROPS_ADDED": "CRASHES=1 JOINS=1 FRESH=1",
}
# Faults that the product has had, with events that must lead to the overload, in this order.
KNOWN_FAULTS = {
    "RISE_BEFORE_FALL": (
        f"{ONE_BLOCK} CUTS=1",
        ["learns that the capacity is", "within its block"],
    ),
    "NO_RECORD": (
        f"{LEAVER_BESIDE_A_MEMBER} CRASHES=1 DAMAGE=0",
        ["agent 2 leaves", "inside a call of agent 2", "a recount finds"],
    ),
    "RECORD_IN_JOURNAL": (
        f"{LEAVER_BESIDE_A_MEMBER} CRASHES=1",
        ["the journal is lost", "a recount finds"],
    ),
    "FRESH_FORGETS": (
        f"{ONE_BLOCK} CRASHES=1 JOINS=1 FRESH=1",
        ["agent 1 joins", "starts fresh", "a recount finds"],
    ),
}
SLOW_FAULTS = {"NO_INCARNATIONS"}  # It takes three blocks.
NEVER_ENDS = "-end-"  # Spin lists the end of a block's loop, which has no exit.

spec = importlib.util.spec_from_file_location("check", RUNNER)
runner = importlib.util.module_from_spec(spec)
spec.loader.exec_module(runner)


@cache
def search(settings, **limits):
    require("spin", "gcc")
    return runner.check(runner.parse(settings.split()), optimize=False, **limits)


def test_no_load_exceeds_its_capacity_and_every_statement_is_reached():
    verdicts = {each: search(each) for each in runner.QUICK_SEARCHES}
    for settings, verdict in verdicts.items():
        assert verdict.violated is None, "\n".join([settings, *verdict.trace])
        assert verdict.exhaustive
        row = f"| `{settings}` | {verdict.states:,} |"
        assert row in PAGE, "the model has changed, so measure its sizes again"
    first, *others = (verdict.unreached for verdict in verdicts.values())
    never = [text for number, text in first.items() if all(number in each for each in others)]
    assert never == [NEVER_ENDS]


def test_size_that_misses_an_event_is_seen_to_miss_it():
    missed = "\n".join(search("CRASHES=1").unreached.values())
    for event in ("still in use", "within its block", "leaves", "starts fresh"):
        assert event in missed
    assert "grant is taken" in runner.MODEL.read_text() and "grant is taken" not in missed


def overload(fault, settings):
    verdict = search(f"FAULT={fault} {settings}")
    assert verdict.violated and verdict.violated.startswith("(load<=")
    last = re.fullmatch(r"the load in force is (\d+) of (\d+)", verdict.trace[-1])
    assert int(last[1]) > int(last[2])
    return "\n".join(verdict.trace)


@pytest.mark.parametrize("fault", FAULTS)
def test_broken_rule_overloads_the_resource(fault):
    overload(fault, FAULTS[fault])


@pytest.mark.parametrize("fault", KNOWN_FAULTS)
def test_known_fault_is_found_by_the_steps_that_showed_it(fault):
    settings, events = KNOWN_FAULTS[fault]
    story = overload(fault, settings)
    assert re.search(".*".join(events), story, re.DOTALL), story


@pytest.mark.parametrize("limit", [{"depth_max": 30}, {"megabytes_max": 35}], ids=str)
def test_search_that_is_cut_short_proves_nothing(limit):
    verdict = search("CRASHES=1 CUTS=1", **limit)
    assert verdict.violated is None and not verdict.proved


@pytest.mark.parametrize(
    ("setting", "complaint"),
    [("FAULT=NO_JOURNL", "no fault"), ("BLOCK=3", "no setting"), ("CUTS=many", "whole number")],
)
def test_misspelt_setting_is_refused(setting, complaint):
    done = subprocess.run([sys.executable, RUNNER, setting], capture_output=True, text=True)
    assert done.returncode == 2 and complaint in done.stderr


def test_every_fault_is_tried():
    assert set(runner.FAULTS) == FAULTS.keys() | KNOWN_FAULTS.keys() | SLOW_FAULTS


def test_every_fault_setting_and_search_is_documented():
    names = [*runner.FAULTS, *runner.SIZES, *runner.LARGE_SEARCHES]
    assert [name for name in names if f"| `{name}` |" not in PAGE] == []


def functions_in(path):
    names = set()
    for node in ast.parse(path.read_text()).body:
        is_class = isinstance(node, ast.ClassDef)
        for each in node.body if is_class else [node]:
            if isinstance(each, ast.FunctionDef | ast.AsyncFunctionDef):
                names.add(f"{node.name}.{each.name}" if is_class else each.name)
    return names


def test_table_has_every_step_and_names_functions_that_exist():
    section = PAGE.split("## From the model to the code")[1].split("\n## ")[0]
    rows = dict(re.findall(r"^\| `(\w+)` \|.*\|(.*)\|$", section, re.MULTILINE))
    loop = runner.MODEL.read_text().split("proctype")[1]
    assert rows.keys() == set(re.findall(r"(\w+)\(\)", loop)) - {"tidy"}
    for step, cell in rows.items():
        links = re.findall(r"\[`([\w.]+)`\]\((.*?)\)", cell)
        assert links and 2 * len(links) == cell.count("`"), f"{step} must link each function"
        for name, path in links:
            assert name in functions_in(ROOT / "docs" / path), f"{path} has no {name}"


def uplink(block, capacity):
    return Row(RESOURCE, "uplink", capacity, ("a", "b"), (0, 1), (1.0 - block, 1.0 * block), (0, 0))


def party(block, demand):
    return Row(PARTY, "ab"[block], demand, ("ab"[block],), (block,), (1.0,), (0,))


async def loads_after_a_cut_during_an_epoch():
    """The trace of PUBLISH_ONCE: a gives shares to b, in an epoch that began before the cut."""
    in_force, loads = {}, []

    async def put_in_force(report):
        if report.values.get("a", 9) < 3:
            await trio.sleep(0.5)  # So that b is the first to act, if its grant has left.
        in_force.update(report.values)
        loads.append(sum(in_force.values()))

    endpoint = Endpoint(Credentials(bytes(16), bytes(32)), MemoryNetwork(Random(0), 0.01))
    async with (
        endpoint.listening(Address("simulated", 0), 10) as address,
        trio.open_nursery() as nursery,
    ):
        addresses = {0: address, 1: address}
        environment = Environment(endpoint, Balance(rounds=200), 10, None, addresses, serving=True)
        loops = []
        for block, demand in enumerate([9.0, 1.0]):
            first = Update(block, 0, [uplink(block, 10.0), party(block, demand)], founded=True)
            loops.append(loop := ServiceLoop(first, environment, ServiceJournal(), put_in_force))
            loop.peers.accept_new()
            loop.go()
            nursery.start_soon(loop.run)
        await trio.sleep(5)
        loops[0].update(Update(0, 1, [party(0, 1.0)]))
        await trio.sleep(0.1)
        for block, loop in enumerate(loops):
            loop.update(Update(block, 2, [uplink(block, 5.0)]))
        await trio.sleep(0.01)
        loads.clear()
        await trio.sleep(5)
        nursery.cancel_scope.cancel()
    return loads


def test_cut_during_an_epoch_does_not_overload_real_agents():
    loads = trio.run(loads_after_a_cut_during_an_epoch, clock=MockClock(autojump_threshold=0))
    assert max(loads) == pytest.approx(5)
