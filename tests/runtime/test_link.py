import trio
import trio.testing
from msgspec import Raw

from fairmesh_protocol.errors import Offence
from fairmesh_protocol.messages import Round
from fairmesh_protocol.wire import encode, frame
from fairmesh_runtime.connection import Connection
from fairmesh_runtime.link import Link, watch

PATIENCE = 10


async def carry(link, stream, endings):
    async def connect():
        return Connection(stream) if stream else await trio.sleep_forever()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch, [link], PATIENCE)
        endings.append(await link.run(connect))
        nursery.cancel_scope.cancel()
    return endings[-1]


async def test_links_that_both_send_first_and_then_idle_for_long_end_cleanly(autojump_clock):
    heard, endings = [], []
    links = [Link(Round, heard.append), Link(Round, heard.append)]
    async with trio.open_nursery() as nursery:
        for link, stream in zip(links, trio.testing.lockstep_stream_pair(), strict=True):
            link.send(frame(Round(1, Raw(encode(bytes(300_000))))))
            nursery.start_soon(carry, link, stream, endings)
        await trio.sleep(50 * PATIENCE)
        links[0].finish()
    assert len(heard) == 2
    assert endings == [None, None]


async def test_silent_peer_is_given_up_after_the_patience(autojump_clock):
    ours, _theirs = trio.testing.memory_stream_pair()
    assert "silent" in str(await carry(Link(Round, print), ours, []))
    assert trio.current_time() == PATIENCE


async def test_peer_that_never_connects_is_given_up(autojump_clock):
    assert "never connected" in str(await carry(Link(Round, print), None, []))


async def test_frame_that_trickles_in_counts_as_life(autojump_clock):
    ours, theirs = trio.testing.memory_stream_pair()
    heard, endings = [], []
    async with trio.open_nursery() as nursery:
        nursery.start_soon(carry, Link(Round, heard.append), ours, endings)
        for byte in frame(Round(1, Raw(b"\xc0"))):
            await trio.sleep(PATIENCE / 2)
            await theirs.send_all(bytes([byte]))
        await theirs.send_eof()
    assert [message.number for message in heard] == [1]
    assert "closed" in str(endings[0])


async def test_oversized_frame_ends_the_link_as_a_violation():
    ours, theirs = trio.testing.memory_stream_pair()
    await theirs.send_all(b"\xff\xff\xff\xff")
    assert (await carry(Link(Round, print), ours, [])).offence == Offence.OVERSIZED
