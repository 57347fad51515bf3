import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.errors import LocalError, Offence, Violation
from fairmesh_protocol.messages import Goodbye, Heartbeat, Round
from fairmesh_protocol.wire import FrameReader, decode, encode, frame


def offence_of(data, kind):
    with pytest.raises(Violation) as caught:
        decode(data, kind)
    return caught.value.offence


@given(st.lists(st.binary(max_size=40), max_size=6), st.data())
def test_frames_survive_any_fragmentation(payloads, data):
    stream = b"".join(map(frame, payloads))
    cuts = sorted(data.draw(st.lists(st.integers(0, len(stream)))))
    reader, found = FrameReader(), []
    for start, end in zip([0, *cuts], [*cuts, len(stream)], strict=True):
        reader.feed(stream[start:end])
        while (body := reader.next_frame(100)) is not None:
            found.append(msgpack.unpackb(body))
    assert found == payloads


def test_oversized_frame_is_refused_on_its_prefix_alone():
    reader = FrameReader()
    reader.feed((101).to_bytes(4))
    with pytest.raises(Violation) as caught:
        reader.next_frame(100)
    assert caught.value.offence == Offence.OVERSIZED


def test_our_own_oversized_message_is_not_blamed_on_the_peer():
    with pytest.raises(LocalError, match="past the limit"):
        frame(bytes(200), bytes_max=100)


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\xc1",
        msgpack.packb(["round", 1]),
        msgpack.packb(["round", "1", None]),
        msgpack.packb(["round", 1, None, None]),
        msgpack.packb(["round", 1, None]) + b"\x00",
        msgpack.packb(["shout"]),
        msgpack.packb({"round": 1}),
        b"\x93\xa5round\x01" + b"\x91" * 100_000 + b"\x00",
        b"\xdd\xff\xff\xff\xff",
    ],
    ids=range(10),
)
def test_anything_but_a_message_is_malformed(data):
    assert offence_of(data, Round | Heartbeat | Goodbye) == Offence.MALFORMED


@pytest.mark.parametrize("number", [np.nan, np.inf, -np.inf])
def test_non_finite_number_is_named(number):
    assert offence_of(encode(np.array([1.0, number])), Floats) == Offence.NON_FINITE


def test_array_that_ends_inside_a_number_is_malformed():
    assert offence_of(msgpack.packb(bytes(9)), Floats) == Offence.MALFORMED


def test_senders_text_cannot_steer_a_terminal():
    with pytest.raises(Violation) as caught:
        decode(msgpack.packb(["\x1b[2J"]), Round | Heartbeat)
    assert "\x1b" not in str(caught.value)
