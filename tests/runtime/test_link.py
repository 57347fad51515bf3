import trio
import trio.testing

from fairmesh_protocol.errors import Offence
from fairmesh_protocol.messages import Heartbeat, Round
from fairmesh_protocol.wire import encode, frame
from fairmesh_runtime.transport.connection import Connection
from fairmesh_runtime.transport.heartbeat import keep_alive
from fairmesh_runtime.transport.link import Link, Opening

PATIENCE = 10


def round_frame(number, size=0):
    return frame(Round.of(number, encode(bytes(size))))


async def carry(link, stream, endings):
    async def connect(received):
        return Opening(Connection(stream), 0) if stream else await trio.sleep_forever()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(keep_alive, [link], PATIENCE)
        endings.append(await link.run(connect))
        nursery.cancel_scope.cancel()
    return endings[-1]


async def test_links_that_both_send_first_and_then_idle_for_long_end_cleanly(autojump_clock):
    heard, endings = [], []
    links = [Link(Round, heard.append), Link(Round, heard.append)]
    async with trio.open_nursery() as nursery:
        for link, stream in zip(links, trio.testing.lockstep_stream_pair(), strict=True):
            link.send(round_frame(1, 300_000))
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
    assert "could not be reached" in str(await carry(Link(Round, print), None, []))


async def test_long_frame_that_keeps_coming_counts_as_life(autojump_clock):
    ours, theirs = trio.testing.memory_stream_pair()
    heard, endings, framed = [], [], round_frame(1, 50_000)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(carry, Link(Round, heard.append), ours, endings)
        for start in range(0, len(framed), 2000):
            await trio.sleep(PATIENCE / 2)
            await theirs.send_all(framed[start : start + 2000])
        await theirs.send_eof()
    assert [message.number for message in heard] == [1]
    assert "closed" in str(endings[0])


async def test_heartbeats_behind_a_false_length_do_not_count_as_life(autojump_clock):
    ours, theirs = trio.testing.memory_stream_pair()
    endings = []
    await theirs.send_all((10**8).to_bytes(4))
    async with trio.open_nursery() as nursery:
        nursery.start_soon(carry, Link(Round, print), ours, endings)
        for _ in range(4):
            await theirs.send_all(frame(Heartbeat(0)))
            await trio.sleep(PATIENCE / 5)
    assert "silent" in str(endings[0]) and trio.current_time() == PATIENCE


async def test_oversized_frame_ends_the_link_as_a_violation():
    ours, theirs = trio.testing.memory_stream_pair()
    await theirs.send_all(b"\xff\xff\xff\xff")
    assert (await carry(Link(Round, print), ours, [])).offence == Offence.OVERSIZED


async def test_new_connection_resends_just_what_the_peer_missed():
    link, asked = Link(Round, print, resumable=True), []
    pairs = [trio.testing.memory_stream_pair() for _ in range(2)]

    async def connect(received):
        asked.append(received)
        return Opening(Connection(pairs[len(asked) - 1][0]), len(asked) - 1)

    link.send(round_frame(1))
    link.send(round_frame(2))
    first, second = (Connection(theirs) for _, theirs in pairs)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(link.run, connect)
        await link.wait_idle()
        await first.send(round_frame(1) + round_frame(2)[:7])
        await first.close()
        link.send(round_frame(3))
        numbers = [(await second.receive(Round)).number for _ in range(2)]
        nursery.cancel_scope.cancel()
    assert (asked, numbers) == ([0, 1], [2, 3])
