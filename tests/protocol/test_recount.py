"""Shares across revisions, and the recount, on cases worked by hand."""

import pytest
from msgspec.structs import replace

from fairmesh import Instance
from fairmesh_protocol.limits import EVEN_SHARE
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.recount import OutOfStep, Present, call_roll, recount
from fairmesh_protocol.service.rows import RESOURCE, Row, Update
from fairmesh_protocol.shares import Shares
from support.lockstep import lone_blocks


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
    play([recount(*pair) for pair in zip(shares, incarnations, strict=True)], deaf)
    assert [each.held.sum() - was for each, was in zip(shares, before, strict=True)] == [
        1000 * gain for gain in gains
    ]
    assert sum(each.held.sum() for each in shares) <= 3 * EVEN_SHARE


def test_blocks_that_were_told_of_different_rows_play_no_further():
    ours = Present(1, rows=77, stopped=[])
    play([call_roll({1: ours}), call_roll({0: ours})])
    with pytest.raises(OutOfStep):
        play([call_roll({1: ours}), call_roll({0: replace(ours, rows=78)})])
