"""Shares across revisions, and the recount, on cases worked by hand."""

import numpy as np
import pytest
from msgspec.structs import replace

from fairmesh import Instance
from fairmesh_protocol.limits import EVEN_SHARE, WHOLE_ROW
from fairmesh_protocol.service.holdings import Holdings, Saved, Stake
from fairmesh_protocol.service.recount import recount
from fairmesh_protocol.service.roll_call import Part, Present, Roster
from fairmesh_protocol.service.rows import LIMIT, PARTY, RESOURCE, Row, Update
from fairmesh_protocol.shares import Shares
from support.lockstep import lone_blocks

KEY = RESOURCE, "r"


def told(members, capacity=12, since=0, founded=False):
    """What the first member is told of a resource, when each is a block by itself."""
    others, homes = (0,) * (len(members) - 1), tuple(range(len(members)))
    row = Row(RESOURCE, "r", capacity, tuple(members), homes, (1, *others), (since, *others))
    return Update(0, 0, [row], founded)


def even_shares():
    rows = {"agents": dict.fromkeys("abc", 1)}
    return [Shares(block) for block in lone_blocks(Instance({"r": rows}, {"p": rows}))]


def play(programs, deaf=()):
    """One round, in which each pair in `deaf` is a listener and one whom it does not hear."""
    exchanges = [next(program) for program in programs]
    for listener, program in enumerate(programs):
        speakers = [s for s in exchanges[listener].payloads if (listener, s) not in deaf]
        heard = {speaker: exchanges[speaker].payloads[listener] for speaker in speakers}
        for speaker, payload in heard.items():
            exchanges[listener].vet(speaker, payload)
        with pytest.raises(StopIteration):
            program.send(heard)


@pytest.mark.parametrize(
    ("later", "value"),
    [
        (told("ab", capacity=4), 2),
        (told("ab", capacity=40), 6),
        (told("abc"), 6),
        (told("ab", since=2), 0),
    ],
    ids=["less capacity", "more capacity", "a newcomer", "left and came back"],
)
def test_member_keeps_its_fraction_and_never_rises_unasked(later, value):
    holdings = Holdings(0, oblivious=False)
    holdings.update(told("ab", founded=True))
    assert holdings.values == {"a": 6}
    holdings.update(later)
    assert holdings.values["a"] == pytest.approx(value, abs=1e-9)


def test_newcomer_has_no_share():
    holdings = Holdings(0, oblivious=False)
    holdings.update(told("abc", since=1))
    assert holdings.stakes[RESOURCE, "r"].held == holdings.values == {"a": 0}


@pytest.mark.parametrize(
    ("incarnations_of_b", "deaf", "gains"),
    [
        ([5, 5, 5], (), [1, 1, 1]),
        ([5, 5, 5], [(0, 2)], [0, 1, 1]),
        ([5, 6, 6], (), [0, 0, 0]),
        ([5, 5, None], (), [0, 0, 0]),
    ],
    ids=["all agree", "a misses c", "b has restarted", "c never met b"],
)
def test_recount_shares_out_what_no_one_holds_only_if_all_met_the_same_members(
    incarnations_of_b, deaf, gains
):
    shares = even_shares()
    shares[1].held[0] -= 3000
    before = [each.held.sum() for each in shares]
    incarnations = [{0: 1, 2: 2} | ({1: of_b} if of_b else {}) for of_b in incarnations_of_b]
    pairs = zip(shares, incarnations, strict=True)
    play([recount(each, each.held, met, np.array([False])) for each, met in pairs], deaf)
    assert [each.held.sum() - was for each, was in zip(shares, before, strict=True)] == [
        1000 * gain for gain in gains
    ]
    assert sum(each.held.sum() for each in shares) <= 3 * EVEN_SHARE


@pytest.mark.parametrize(
    ("claim_of_a", "deaf", "held"),
    [
        (2.4, (), [2.5, 0.4, 0.1]),
        (2.4, [(0, 1)], [1, 0.4, 0.1]),
        (2.85, (), [3 / 1.3, 0.9 / 1.3, 0]),
    ],
    ids=["they fit", "a misses b", "they do not fit"],
)
def test_claims_to_a_new_row_count_only_if_all_of_them_fit(claim_of_a, deaf, held):
    shares, met = even_shares(), {0: 1, 1: 2, 2: 3}
    claims = [np.array([int(part * EVEN_SHARE)]) for part in (claim_of_a, 0.3, 0)]
    for each, claim in zip(shares, claims, strict=True):
        each.held = claim.clip(0, EVEN_SHARE)
    pairs = zip(shares, claims, strict=True)
    play([recount(each, claim, met, np.array([False])) for each, claim in pairs], deaf)
    assert [each.held[0] / EVEN_SHARE for each in shares] == pytest.approx(held)


@pytest.mark.parametrize(
    ("limit", "at_once", "unconfirmed"), [(99, 6, 6), (8, 6, 4), (5, 2.5, 2.5)]
)
def test_first_limit_leaves_a_value_alone_while_it_may_fit(limit, at_once, unconfirmed):
    holdings, members = Holdings(0, oblivious=False), (("a", "b"), (0, 1), (1, 0), (3, 4))
    first = told("ab", founded=True)
    first.rows.append(Row(PARTY, "p", 1, *members))
    holdings.update(first)
    holdings.update(Update(0, 1, [Row(LIMIT, "p", limit, *members)]))
    assert holdings.values["a"] == pytest.approx(at_once)
    holdings.give_up_claims([(LIMIT, "p")])
    assert holdings.values["a"] == pytest.approx(unconfirmed)


def test_first_limit_is_met_though_only_one_block_knows_of_a_new_member():
    values = []
    for block, members in enumerate(["ab", "abc"]):
        homes = (0, 1, 1)[: len(members)]
        slots = tuple(members), homes, tuple(float(h == block) for h in homes), (0,) * len(homes)
        holdings, rows = Holdings(block, oblivious=False), [Row(RESOURCE, "r", 99, *slots)]
        holdings.update(Update(block, 0, [*rows, Row(PARTY, "p", 1, *slots)], founded=True))
        holdings.update(Update(block, 1, [Row(LIMIT, "p", 6, *slots)]))
        values += holdings.values.values()
    assert sum(values) == pytest.approx(6)


def test_block_that_hears_late_of_a_new_row_is_sure_of_no_part_of_it():
    holdings, row = Holdings(0, oblivious=False), replace(told("ab").rows[0], name="s", scale=99)
    holdings.update(told("ab", founded=True))
    holdings.update(Update(0, 1, [row], late=[row.key]))
    assert holdings.values == {"a": 6}
    holdings.give_up_claims([row.key])
    assert holdings.values == {"a": 0}


def test_running_agent_that_joins_a_row_in_use_starts_from_nothing():
    holdings = Holdings(0, oblivious=False)
    holdings.update(told("ab", founded=True))
    holdings.update(Update(0, 1, [Row(RESOURCE, "s", 99, ("a", "z"), (0, 1), (1, 0), (1, 0))]))
    assert holdings.values == {"a": 0}


def test_share_that_was_stored_in_even_shares_of_its_members_keeps_its_fraction():
    saved = Saved({KEY: Stake(3, {"a": 2 * EVEN_SHARE}, {})}, {"a": 8.0})
    holdings = Holdings(0, oblivious=False, saved=saved)
    holdings.update(told("abc"))
    assert holdings.values == {"a": 8} and holdings.stakes[KEY].held == {"a": WHOLE_ROW * 2 // 3}


@pytest.mark.parametrize(
    ("stated", "members", "strangers"),
    [
        ({"b": 0}, "abc", set()),
        ({"b": 0, "bb": 7}, ["a", "b", "bb", "c"], set()),
        ({"y": 7}, "acy", {1}),
        ({"b": 7}, "abc", {1}),
        ({"b": 0, "c": 7}, ["a", "b", "c", "c\x001"], set()),
        ({}, "ac", {1}),
    ],
    ids=["as we know", "one more", "another", "b came back", "c moved", "it has left"],
)
def test_each_blocks_word_counts_for_its_own_members(stated, members, strangers):
    ours = Present(1, [Part(*KEY, ["a"], [0], [])])
    theirs = Present(2, [Part(*KEY, [*stated], [*stated.values()], [])] if stated else [])
    roster = Roster(told("abc").rows, {1: ours, 2: ours}, {1: theirs})
    assert list(roster.rows[0].members) == list(members)
    assert roster.strangers[KEY] == strangers
