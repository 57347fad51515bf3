import struct

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import Raw
from msgspec.structs import replace

from fairmesh_protocol.algorithms import Averaging, Balance, Safe
from fairmesh_protocol.errors import Offence, Violation
from fairmesh_protocol.messages import Round
from fairmesh_protocol.rounds import Participant
from fairmesh_protocol.wire import decode
from support.cases import chain
from support.lockstep import Lockstep, advance, forged, lone_blocks
from support.paper import Paper
from support.plain_agent import pack, unpack


def in_round_one(algorithm):
    participant = Participant(lone_blocks(chain(3))[1], algorithm)
    advance(participant)
    return participant


def hear(participant, peer, *numbers):
    for number in numbers:
        participant.receive(peer, Round.of(number, b"\xc0"))


def test_round_ends_only_when_every_peer_is_heard_though_one_may_be_ahead():
    participant = in_round_one(Averaging(2))
    hear(participant, 0, 1, 2)
    assert not participant.ready
    hear(participant, 2, 1)
    assert participant.ready


@pytest.mark.parametrize(
    ("numbers", "offence"),
    [
        ([1, 1], Offence.REPEATED),
        ([0], Offence.REPEATED),
        ([2], Offence.SKIPPED),
        ([1, 2, 3], Offence.AHEAD),
    ],
)
def test_message_out_of_turn_is_a_named_violation(numbers, offence):
    with pytest.raises(Violation) as caught:
        hear(in_round_one(Averaging(2)), 0, *numbers)
    assert caught.value.offence == offence


def test_damaged_message_is_a_named_violation():
    with pytest.raises(Violation, match="corrupt"):
        in_round_one(Safe()).receive(0, replace(Round.of(1, b"\x01"), payload=Raw(b"\x03")))


def test_what_a_peer_said_before_it_died_still_counts():
    giver, taker = (Participant(block, Safe()) for block in lone_blocks(chain(2)))
    needs = decode(advance(giver).frames[1][4:], Round)
    advance(taker)
    taker.receive(0, needs)
    taker.lose(0, ConnectionError("gone"))
    assert not taker.losses
    assert advance(taker).frames == {}
    assert [(loss.peer, loss.round) for loss in taker.losses.values()] == [(0, 2)]


def test_round_after_the_last_is_a_violation():
    finished = Lockstep(chain(2), Safe()).run().participants[0]
    with pytest.raises(Violation, match="ahead: round 3 in a run of 2"):
        hear(finished, 1, 3)


def records(*entries):
    return [pack(code, [entry[n] for entry in entries]) for n, code in enumerate("qqqd")]


def with_column(column, change):
    return lambda payload: [*payload[:column], change(payload[column]), *payload[column + 1 :]]


# Agent 2 of a chain misleads agent 1. Rounds 1-2 gather, 3-4 return and 5-6 settle.
@pytest.mark.parametrize(
    ("number", "forge", "offence"),
    [
        (1, lambda _: "records", Offence.MALFORMED),
        (1, lambda _: records(), Offence.MALFORMED),
        (1, with_column(3, lambda data: data[:-8]), Offence.MALFORMED),
        (1, with_column(3, lambda data: data[:-8] + struct.pack("<d", -1)), Offence.MALFORMED),
        (1, with_column(3, lambda data: data[:-8] + b"\xff" * 8), Offence.NON_FINITE),
        (1, lambda _: records((2, 5, 1, 1.0)), Offence.MALFORMED),
        (1, lambda _: records((2, 2, 2, 1.0), (3, 4, 2, 1.0)), Offence.BEYOND_HORIZON),
        (2, lambda _: records((5, 8, 2, 1.0)), Offence.BEYOND_HORIZON),
        (2, lambda _: records((2, 2, 2, 1.0)), Offence.REPEATED),
        (3, with_column(0, lambda _: pack("q", [5])), Offence.BEYOND_HORIZON),
        (3, with_column(1, lambda _: pack("d", [-1])), Offence.MALFORMED),
        (3, with_column(2, with_column(0, lambda _: pack("q", [0]))), Offence.MALFORMED),
        (4, with_column(1, lambda _: pack("d", [float("inf")])), Offence.NON_FINITE),
        (5, with_column(0, lambda data: data * 2), Offence.MALFORMED),
        (5, with_column(0, lambda _: pack("q", [-1])), Offence.MALFORMED),
        (5, with_column(0, lambda _: pack("q", [2 * 2**38 + 1])), Offence.MALFORMED),
        (5, with_column(1, lambda _: pack("q", [3])), Offence.MALFORMED),
        (5, with_column(2, lambda _: pack("q", [2**38])), Offence.MALFORMED),
        (6, lambda _: [[1, 2, 1, 5]], Offence.MALFORMED),
        (6, lambda _: pack("q", [5, 5]), Offence.MALFORMED),
        (6, lambda _: pack("q", [-5]), Offence.MALFORMED),
        (6, lambda _: pack("q", [2**38 + 1]), Offence.OVERDRAWN),
    ],
)
def test_bad_payload_is_blamed_on_its_sender(number, forge, offence):
    def tamper(sender, receiver, current, body):
        if (sender, receiver, current) != (2, 1, number):
            return body
        return forged(number, msgpack.packb(forge(msgpack.unpackb(body)[2])))

    outcomes = Lockstep(chain(6), Averaging(2)).run(tamper).outcomes
    blamed = [
        (o.block, x.peer, x.round, x.offence) for o in outcomes for x in o.losses if x.offence
    ]
    assert blamed == [(1, 2, number, offence)]


@settings(max_examples=100)
@pytest.mark.parametrize("algorithm", [Averaging(2), Balance(5)], ids=repr)
@given(st.integers(1, 4), st.integers(0, 400), st.integers(0, 255))
def test_wrong_byte_under_a_true_checksum_neither_crashes_nor_overloads(
    algorithm, number, place, byte
):
    def tamper(sender, receiver, current, body):
        if (sender, receiver, current) != (2, 1, number):
            return body
        payload = bytearray(msgpack.packb(msgpack.unpackb(body)[2]))
        payload[place % len(payload)] = byte
        return forged(number, bytes(payload))

    instance = chain(4)
    assert max(Paper(instance).loads(Lockstep(instance, algorithm).run(tamper).x)) <= 1 + 1e-11


def test_each_record_crosses_a_link_once():
    crossings = []

    def observe(sender, receiver, number, body):
        if number <= 4:
            agents = set(unpack("q", msgpack.unpackb(body)[2][0]))
            crossings.extend((sender, receiver, agent) for agent in agents)
            assert {abs(agent - sender) for agent in agents} <= {number - 1}
        return body

    Lockstep(chain(9), Averaging(4)).run(observe)
    assert len(crossings) == len(set(crossings)) > 0
