import itertools
import tracemalloc
from typing import Any

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fairmesh_protocol.algorithms.averaging.records import Records
from fairmesh_protocol.algorithms.per_agent import Letter
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.errors import LocalError, Offence, Violation
from fairmesh_protocol.messages import Goodbye, Heartbeat, Round
from fairmesh_protocol.shares import Grant
from fairmesh_protocol.wire import FrameReader, decode, encode, frame, large_frame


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


@pytest.mark.parametrize("piece", [1_000, 100_000, 1_000_000])
def test_large_frames_survive_among_small_ones(piece):
    arrays = [np.arange(float(size))[::-1] for size in (2, 20_000, 0, 9_000, 30_000, 1)]
    stream = b"".join(large_frame(array, 2**20) for array in arrays)
    assert stream == b"".join(frame(array.astype("<f8").tobytes()) for array in arrays)
    reader, bodies = FrameReader(), []
    for start in range(0, len(stream), piece):
        reader.feed(stream[start : start + piece])
        bodies += iter(lambda: reader.next_frame(2**20), None)
    assert [decode(body, Floats).tolist() for body in bodies] == [a.tolist() for a in arrays]
    with pytest.raises(LocalError, match="past the limit"):
        large_frame(arrays[1], 1_000)


def test_two_frames_survive_every_fragmentation():
    stream = frame("ab") + frame(None)
    for cuts in itertools.product([False, True], repeat=len(stream) - 1):
        reader, found = FrameReader(), []
        for byte, cut in zip(stream, [*cuts, True], strict=True):
            reader.feed(bytes([byte]))
            while cut and (body := reader.next_frame(100)) is not None:
                found.append(msgpack.unpackb(body))
        assert found == ["ab", None]


# Bytes that are wholly random rarely get past the length, so most are given a true one.
JUNK = st.binary(max_size=60) | st.tuples(
    st.sampled_from(
        [b"", b"\x94\xa5round", b"\x92\xa9heartbeat", b"\xdd", b"\xdf", b"\xc6", b"\xdb"]
    ),
    st.binary(max_size=40),
).map(lambda parts: len(body := b"".join(parts)).to_bytes(4) + body)


@settings(max_examples=400)
@given(st.lists(JUNK, max_size=5))
def test_arbitrary_bytes_give_messages_or_a_named_error_in_bounded_memory(chunks):
    reader, kinds = FrameReader(), Round | Heartbeat | Goodbye
    tracemalloc.start()
    try:
        for chunk in chunks:
            reader.feed(chunk)
            while (body := reader.next_frame(64)) is not None:
                assert isinstance(decode(body, kinds), kinds)
            assert len(reader) < 4 + 64
    except Violation as violation:
        assert violation.offence in (Offence.OVERSIZED, Offence.MALFORMED)
    finally:
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < 200_000


@pytest.mark.parametrize("kind", [list[Grant], list[Letter], Records, Any], ids=str)
@pytest.mark.parametrize("header", [b"\xdd", b"\xdf", b"\xc6", b"\xdb", b"\x91\xdd"], ids=repr)
def test_claim_of_a_huge_container_allocates_nothing(kind, header):
    tracemalloc.start()
    offence = offence_of(header + b"\x7f\xff\xff\xff\x00", kind)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert offence == Offence.MALFORMED and peak < 200_000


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
        msgpack.packb(["round", "1", None, 0]),
        msgpack.packb(["round", 1, None, 0, 0]),
        msgpack.packb(["round", 1, None, 0]) + b"\x00",
        msgpack.packb(["shout"]),
        msgpack.packb({"round": 1}),
        b"\x94\xa5round\x01" + b"\x91" * 100_000 + b"\x00\x00",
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
