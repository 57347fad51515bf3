"""How calls and printed lines become a trace."""

import pytest

from fairmesh import Instance, RunError
from fairmesh.chaos.devices.history import DeviceHistory
from fairmesh.chaos.history import Call, History

LINK = Instance(
    {"link": {"capacity": 10, "agents": {"a": 1, "b": 1}}}, {v: {"agents": {v: 1}} for v in "ab"}
)


def give(history, agent, value, device=None):
    history.start_call(call := Call(device, agent, value))
    history.end_call(call)


def test_value_is_in_force_until_a_later_call_has_returned():
    history = History(LINK)
    give(history, "a", 8)
    history.start_call(Call(None, "a", 5))  # It is killed in this call.
    history.start_call(slow := Call(None, "a", 4))
    give(history, "b", 2)
    history.end_call(slow)
    history.start_call(Call(None, "a", 0))
    give(history, "b", 6)
    with pytest.raises(RunError, match=r"overloaded: 1\.1"):
        history.start_call(Call(None, "b", 7))


def test_settled_value_must_be_the_limiters():
    history = History(LINK)
    give(history, "a", 5)
    history.require_shown({"a": 5, "b": None})
    with pytest.raises(RunError, match='4 for agent "a", whose limiter has 5'):
        history.require_shown({"a": 4, "b": None})


def show(history, agent, value, revision, capacity):
    rows = {"link": {"capacity": capacity, "agents": {"a": None, "b": None, agent: 1}}}
    facts = {"device": agent, "revision": revision, "settled": False, "stuck": []}
    history.note_line({**facts, "x": {agent: value}, "resources": rows, "parties": {}})


@pytest.fixture
def devices():
    """Each has one agent, and its name."""
    history = DeviceHistory(LINK)
    for agent in "ab":
        give(history, agent, 5, agent)
        show(history, agent, 5, 0, 10)
    return history


@pytest.mark.parametrize("capacity", [20, 19])
def test_call_is_judged_by_the_rows_of_the_line_that_shows_it(devices, capacity):
    give(devices, "a", 10, "a")
    show(devices, "a", 5, 0, 10)  # It was printed while the call was under way.
    if capacity == 20:
        show(devices, "a", 10, 1, capacity)
        assert devices.checker.max_load == 1
    else:
        with pytest.raises(RunError, match="overloaded"):
            show(devices, "a", 10, 1, capacity)


def test_rise_before_a_kill_counts_unless_its_rows_were_never_printed(devices):
    devices.start_call(Call("a", "a", 10))
    give(devices, "a", 5, "a")
    show(devices, "a", 5, 2, 10)  # Revision 1 may have doubled the capacity.
    assert devices.checker.max_load == 1
    devices.start_call(Call("a", "a", 10))
    give(devices, "a", 5, "a")
    with pytest.raises(RunError, match=r"overloaded: 1\.5"):
        show(devices, "a", 5, 3, 10)
