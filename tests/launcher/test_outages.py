"""A service whose links fail and come back, and whose customers fall idle and wake."""

import threading

import pytest

import fairmesh
from fairmesh import Instance
from support.command import wait_until

# At first a has 24 of the core and b has 6. Only a needs the spur.
NETWORK = Instance(
    {
        "core": {"capacity": 30, "agents": {"a": 1, "b": 1}},
        "spur": {"capacity": 100, "agents": {"a": 1}},
    },
    {"A": {"demand": 4, "agents": {"a": 1}}, "B": {"limit": 28, "agents": {"b": 1}}},
)
USUAL = {"a": 24, "b": 6}


def capacity(resource, amount):
    return {"resources": {resource: {"capacity": amount}}}


def party(name, **numbers):
    return {"parties": {name: numbers}}


# A patch, the values after it, and the patch that undoes it.
STOPS = {
    "link": (capacity("spur", 0), {"a": 0, "b": 28}, capacity("spur", 100)),
    "idle": (party("A", demand=0), {"a": 0, "b": 28}, party("A", demand=4)),
    "limit": (party("A", limit=0), {"a": 0, "b": 28}, party("A", limit=None)),
    "all": (capacity("core", 0), {"a": 0, "b": 0}, capacity("core", 30)),
}


class Limiters(dict):
    """That of agent a hangs while `working` is clear."""

    def __init__(self):
        self.working, self.overloads = threading.Event(), []
        self.working.set()

    def set(self, agent, value):
        if agent == "a":
            self.working.wait(120)
        self[agent] = value
        if sum(self.values()) > 30 + 1e-8 or self.get("b", 0) > 28 + 1e-8:
            self.overloads.append(dict(self))

    def reach(self, values):
        wait_until(lambda: self == pytest.approx(values, rel=0.01))


def serve(limiters, **options):
    usual = {"mode": "tasks", "patience": 2, "on_value": limiters.set}
    return fairmesh.serve(NETWORK, "averaging", radius=1, fill=True, **usual | options)


@pytest.mark.parametrize("mode", ["tasks", "processes", "workers"])
def test_outage_and_its_end_are_one_patch_each(mode, caplog):
    with serve(limiters := Limiters(), mode=mode) as service:
        for stop, values, undo in STOPS.values():
            for patch, expected in ((stop, values), (undo, USUAL)):
                service.update(patch)
                result = service.wait_settled(60)
                assert result.x == limiters == pytest.approx(expected)
                assert result.status == "ok" and fairmesh.check(service.instance, result).passed
    assert not limiters.overloads and not caplog.text


@pytest.mark.parametrize(
    ("stop", "then"),
    [
        ("link", "nothing"),
        ("idle", "undo"),
        ("all", "undo"),
        ("limit", "retire"),
        ("link", "restart"),
    ],
)
def test_stopped_agent_keeps_its_share_while_its_callback_is_stuck(stop, then, tmp_path):
    limiters, (patch, values, undo) = Limiters(), STOPS[stop]
    with serve(limiters, state=tmp_path) as service:
        service.wait_settled(60)
        limiters.working.clear()
        service.update(patch)
        assert service.wait_settled(60).stuck == ("a",)
        if then == "undo":
            service.update(undo)
        elif then == "retire":
            service.retire("a")
        service.wait_settled(60)
        if then != "restart":
            limiters.working.set()
            limiters.reach(USUAL if then == "undo" else values)
    if then == "restart":
        with serve(limiters, state=tmp_path) as service:
            assert service.wait_settled(60).stuck == ("a",)
            limiters.working.set()
            limiters.reach(values)
    assert not limiters.overloads


@pytest.mark.parametrize("fault", [{"kind": "crash"}, {"kind": "restart", "duration": 3}])
def test_dead_agent_keeps_its_share_when_it_is_stopped(fault):
    faults = [{**fault, "agents": ["a"], "time": 1}]
    with serve(limiters := Limiters(), faults=faults) as service:
        wait_until(lambda: service.result.lost)
        service.update(capacity("spur", 0))
        service.wait_settled(60)
        if fault["kind"] == "crash":
            assert limiters["b"] < 28
            service.retire("a")
        limiters.reach({"a": 0, "b": 28})
    assert not limiters.overloads


def test_agent_that_joins_stopped_survives_a_restart(tmp_path):
    join = {
        "resources": {"core": {"agents": {"c": 1}}},
        "parties": {"C": {"demand": 0, "agents": {"c": 1}}},
    }
    limiters = Limiters()
    for patch, expected in ((join, [24, 6, 0]), (party("C", demand=1), [20, 5, 5])):
        with serve(limiters, state=tmp_path, mode="processes") as service:
            service.update(patch)
            assert list(service.wait_settled(60).x.values()) == pytest.approx(expected)
    assert not limiters.overloads
