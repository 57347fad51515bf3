"""What patches do to a device's rows, and what comes of two that meet."""

from itertools import permutations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh import InputError
from fairmesh.devices.formats import DeviceFile
from fairmesh.devices.patches import apply_retirement
from fairmesh_protocol.replication import replica as replica_module
from fairmesh_protocol.replication.replica import NotSaved, Replica
from fairmesh_protocol.replication.row_state import Agent, Entry, Standing
from fairmesh_protocol.service.rows import PARTY, RESOURCE
from support.cases import ROOT
from support.serving_devices import files_for, pass_on, patch, replica_of, shown

LINK = RESOURCE, "link"
TRIO = {
    "version": 1,
    "resources": {
        "link": {"capacity": 12, "agents": {"a": 1, "b": 2, "c": 3}},
        "battery": {"capacity": 50, "agents": {"b": 1}},
    },
    "parties": {name.upper(): {"agents": {name: 1}} for name in "abc"},
}
FILES = files_for(TRIO, [0, 1, 2])


def link(**change):
    return {"resources": {"link": change}}


@pytest.fixture
def replicas():
    """Their clocks are far apart."""
    return [replica_of(file, now) for file, now in zip(FILES, (10, 5000, 20), strict=True)]


def test_patches_to_different_numbers_of_a_row_both_count(replicas):
    a, b, _ = replicas
    patch(a, link(capacity=7))
    patch(b, link(agents={"a": 4, "new": 1}))
    pass_on(b, a)
    assert shown(a, LINK) == {"capacity": 7, "agents": {"a": 4, "b": None, "c": None, "new": 1}}
    assert Agent("new", b.id) in a.row(LINK).members


def test_patch_overrides_one_that_it_has_seen_whatever_the_clocks_say(replicas):
    a, b, _ = replicas
    patch(b, link(capacity=1))
    pass_on(b, a)
    patch(a, link(capacity=2))
    pass_on(a, b)
    assert shown(b, LINK)["capacity"] == 2


CHANGES = st.one_of(
    st.builds(link, capacity=st.integers(0, 3)),
    st.builds(link, agents=st.dictionaries(st.sampled_from("bxy"), st.none() | st.integers(0, 2))),
)


@given(st.lists(st.tuples(st.integers(0, 2), CHANGES, st.integers(0, 2)), max_size=8))
def test_rows_end_the_same_in_any_order_of_merging(steps):
    replicas = [replica_of(file) for file in FILES]
    for device, change, receiver in steps:
        try:
            patch(replicas[device], change)
        except InputError as error:
            assert "has no agent in" in str(error)
        pass_on(replicas[device], replicas[receiver])
    first, *others = (
        x.merged(y).merged(z).merged(x) for x, y, z in permutations(r.row(LINK) for r in replicas)
    )
    assert others == [first] * 5


def test_removed_member_freezes_the_row_until_its_device_lets_go(replicas):
    a, b, _ = replicas
    patch(a, link(agents={"b": None}))
    (row,) = a.origin.view(a.row(LINK))
    assert (row.members, row.leavers) == (("a", "c"), (("b", 1),))
    pass_on(a, b)
    b.write([b.row(LINK).released([Agent("b", b.id)])])
    pass_on(b, a)
    assert not a.origin.view(a.row(LINK))[0].leavers
    patch(a, link(agents={"b": 5}))
    assert a.row(LINK).members[Agent("b", b.id)].joined > 0  # On its own device, and with no share.


def test_retirement_reaches_rows_that_were_joined_by_a_faster_clock(replicas):
    a, b, _ = replicas
    patch(b, {"resources": {"panel": {"capacity": 3, "agents": {"b": 1}}}})
    a.write(apply_retirement(a, ["b"]))
    pass_on(a, b)
    assert [entry.standing for _, entry in b.places("b")] == [Standing.RETIRED] * 4


def test_device_that_was_written_off_loses_the_shares_of_agents_that_no_one_knew(replicas):
    a, b, _ = replicas
    patch(b, link(agents={"unheard": 1}))
    before = b.row(LINK).members[Agent("unheard", b.id)].joined
    stamp = a.stamp()
    a.write(
        [a.row(LINK).written([Entry(stamp, Agent("b", b.id), Standing.WRITTEN_OFF, stamp.time)])]
    )
    pass_on(a, b)
    assert b.row(LINK).members[Agent("unheard", b.id)].joined != before


def test_of_two_new_agents_with_one_name_the_first_stays_everywhere(replicas):
    a, b, _ = replicas
    patch(a, link(agents={"twin": 1}))
    patch(b, link(agents={"twin": 2}) | {"parties": {"B": {"agents": {"twin": 1}}}})
    pass_on(a, b)
    pass_on(b, a)
    for replica in (a, b):
        assert [v for v in replica.row(LINK).members if v.name == "twin"] == [Agent("twin", a.id)]
    assert shown(b, (PARTY, "B"))["agents"] == {"b": 1}


def test_older_namesake_stays_though_its_device_has_met_a_wrong_clock():
    a, b, wrong = (replica_of(file, now) for file, now in zip(FILES, (10, 20, 5000), strict=True))
    patch(wrong, link(capacity=1))
    pass_on(wrong, a)
    patch(a, link(agents={"twin": 1}))
    patch(b, link(agents={"twin": 2}))
    pass_on(b, a)
    assert [v for v in a.row(LINK).members if v.name == "twin"] == [Agent("twin", a.id)]


def test_party_that_two_devices_made_keeps_the_limit_that_one_gave_it(replicas):
    a, b, _ = replicas
    patch(a, {"parties": {"new": {"limit": 2, "agents": {"a": 1}}}})
    patch(b, {"parties": {"new": {"agents": {"b": 1}}}})
    assert a.row((PARTY, "new")).merged(b.row((PARTY, "new"))).settings["limit"] == 2


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"resources": {"battery": {"capacity": 1}}}, 'no agent in resource "battery". Send'),
        ({"resources": {"battery": {"agents": {"a": 1}}}}, "To make a new one, state its capacity"),
        ({"resources": {"new": {"capacity": 1, "agents": {"b": 1}}}}, 'no agent in resource "new"'),
        ({"resources": {"lnk": None}}, 'Did you mean "link"'),
        (link(capacity=-1), 'the capacity of resource "link" is -1'),
        (link(agents={"a": 1e300}), "lies outside"),
        (link(capacty=1), 'Did you mean "capacity"'),
        (link(agents={"a": None}), 'agent "a" benefits party "A" but uses no resource'),
        (link(agents={"\ud800": 1}), "not valid Unicode"),
        ({"parties": {"A": {"agents": {"a": None}}}}, 'party "A" has no agent'),
        ({"parties": {"A": {"agents": {"new": 1}}}}, 'agent "new" benefits party "A" but uses no'),
        ({"resources": {"link": 3}}, "Make it an object"),
        ({"resources": None}, 'has no "resources"'),
        ([], "the patch is a list"),
    ],
)
def test_bad_patch_is_refused_with_a_remedy_and_changes_nothing(replicas, document, message):
    with pytest.raises(InputError, match=message):
        patch(replicas[0], document)
    assert replicas[0].revision == 0


def test_likely_typo_is_accepted_with_a_warning(replicas):
    (doubt,) = patch(replicas[0], link(agents={"bb": None}))
    assert doubt == 'resource "link" has no agent "bb" to remove. Did you mean "b"?'


def test_file_of_version_1_takes_only_patches_that_need_no_units():
    old = replica_of(DeviceFile.load(ROOT / "tests/formats/1/device.json"))
    for change in ({"capacity": 5}, {"agents": {"a": 2}}):
        with pytest.raises(InputError, match=r"version 1, which lacks the capacity .* Split"):
            patch(old, {"resources": {"uplink": change}})
    cap = {"capacity": 2, "agents": {"a": 1}}
    patch(old, {"resources": {"uplink": {"agents": {"b": None}}, "cap": cap}})
    assert shown(old, (RESOURCE, "uplink")) == {"capacity": None, "agents": {"a": 0.1}}
    assert shown(old, (RESOURCE, "cap")) == cap


def test_patch_that_cannot_be_saved_has_no_effect(replicas):
    def refuse(change, before):
        raise NotSaved("the disk is full")

    a = replicas[0]
    full = Replica(a.origin, a.snapshot(), refuse, lambda: 0, a._random)
    with pytest.raises(NotSaved):
        patch(full, link(capacity=1))
    assert (shown(full, LINK)["capacity"], full.revision) == (12, 0)


def test_rows_that_come_and_go_do_not_pile_up(replicas, monkeypatch):
    monkeypatch.setattr(replica_module, "FORMER_ROWS_MAX", 6)
    a = replicas[0]
    for name in map(str, range(40)):
        patch(a, {"resources": {name: {"capacity": 1, "agents": {"a": 1}}}})
        patch(a, {"resources": {name: None}})
        a.write([a.row((RESOURCE, name)).released([Agent("a", a.id)])])
    assert len(a.snapshot().rows) <= 7 and shown(a, LINK)["capacity"] == 12
