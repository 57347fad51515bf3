"""Shares across revisions, and the recount, on cases worked by hand."""

import numpy as np
import pytest
from fairmesh_protocol.holdings import NOTHING, Holdings, LocalInput, carry_over
from fairmesh_protocol.recount import call_roll, recount
from msgspec.structs import replace

from fairmesh import Instance
from fairmesh_protocol.arrays import NO_INTS
from fairmesh_protocol.errors import Violation
from fairmesh_protocol.limits import EVEN_SHARE
from support.lockstep import lone_blocks


def inputs(members, capacity=12, revision=0, since=0):
    rows = {"agents": dict.fromkeys(members, 1)}
    blocks = lone_blocks(Instance({"r": {"capacity": capacity, **rows}}, {"p": rows}))
    founded = NO_INTS if revision else np.zeros(1, np.int64)
    return [LocalInput(revision, block, np.full(len(members), since), founded) for block in blocks]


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
        (inputs("ab", capacity=4, revision=1), 2),
        (inputs("ab", capacity=40, revision=1), 6),
        (inputs("abc", revision=1), 6),
        (inputs("ab", revision=2, since=2), 0),
    ],
    ids=["less capacity", "more capacity", "a newcomer", "left and came back"],
)
def test_member_keeps_its_fraction_and_never_rises_unasked(later, value):
    first = inputs("ab")[0]
    before = Holdings.of(first, carry_over(NOTHING, first))
    assert before.values == [6]
    assert carry_over(before, later[0]).values == pytest.approx([value], abs=1e-9)


def test_newcomer_has_no_share():
    assert not carry_over(NOTHING, inputs("abc", revision=1)[2]).held.any()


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
    shares = [carry_over(NOTHING, local) for local in inputs("abc")]
    shares[1].held[0] -= 3000
    before = [each.held.sum() for each in shares]
    incarnations = [{0: 1, 2: 2} | ({1: of_b} if of_b else {}) for of_b in incarnations_of_b]
    play([recount(*pair) for pair in zip(shares, incarnations, strict=True)], deaf)
    assert [each.held.sum() - was for each, was in zip(shares, before, strict=True)] == [
        1000 * gain for gain in gains
    ]
    assert sum(each.held.sum() for each in shares) <= 3 * EVEN_SHARE


def test_peer_that_was_told_of_other_rows_is_turned_away():
    a, b = inputs("ab")
    play([call_roll(a, 1), call_roll(b, 2)])
    with pytest.raises(Violation, match="other rows"):
        play([call_roll(a, 1), call_roll(replace(b, joined=np.array([0, 3])), 2)])
