from contextlib import AsyncExitStack

import pytest
import trio

from fairmesh_protocol.handshake import Credentials, Ends
from fairmesh_protocol.wire import frame
from fairmesh_runtime.transport.connection import Gone
from fairmesh_runtime.transport.endpoint import STRANGERS_MAX, Endpoint
from fairmesh_runtime.transport.network import Address, Tcp

OURS = Credentials(b"r" * 16, b"s" * 32)
ENDS = Ends(0, 1)
LOOPBACK = Address("127.0.0.1", 0)


async def assert_neighbour_gets_through(listener, address):
    async def answer():
        connection, received = await listener.accept(ENDS, 5)
        await connection.send(frame(received))
        await connection.close()

    with trio.fail_after(30):
        async with trio.open_nursery() as nursery:
            nursery.start_soon(answer)
            connection, received = await Endpoint(OURS, Tcp()).dial(address, ENDS, 3)
            assert (received, await connection.receive(int)) == (5, 3)
    await connection.close()


async def wait_until_dropped(stream):
    with trio.fail_after(30):
        async for _ in stream:
            pass


@pytest.mark.parametrize("junk", [b"GET / HTTP/1.1\r\n\r\n", bytes(4), frame(["hello"])])
async def test_stranger_is_dropped_and_disturbs_nothing(junk):
    listener = Endpoint(OURS, Tcp())
    listener.accept_calls(ENDS, lambda: None)
    async with listener.listening(LOOPBACK, 600) as address:
        async with await trio.open_tcp_stream(*address) as stranger:
            await stranger.send_all(junk)
            await wait_until_dropped(stranger)
        await assert_neighbour_gets_through(listener, address)


async def test_crowd_of_silent_strangers_is_bounded_and_keeps_no_one_out():
    listener = Endpoint(OURS, Tcp())
    listener.accept_calls(ENDS, lambda: None)
    async with listener.listening(LOOPBACK, 600) as address, AsyncExitStack() as stack:
        crowd = [
            await stack.enter_async_context(await trio.open_tcp_stream(*address))
            for _ in range(3 * STRANGERS_MAX)
        ]
        for stranger in crowd[:STRANGERS_MAX]:
            await wait_until_dropped(stranger)
        await assert_neighbour_gets_through(listener, address)


async def test_caller_with_the_wrong_secret_never_takes_the_neighbours_place():
    listener = Endpoint(OURS, Tcp())
    listener.accept_calls(ENDS, lambda: None)
    async with listener.listening(LOOPBACK, 600) as address:
        with trio.move_on_after(0.3) as attempt:
            await Endpoint(Credentials(OURS.run, b"x" * 32), Tcp()).dial(address, ENDS, 0)
        assert attempt.cancelled_caught
        await assert_neighbour_gets_through(listener, address)


async def test_caller_learns_at_once_that_no_such_link_or_process_is_left():
    listener, caller = Endpoint(OURS, Tcp()), Endpoint(OURS, Tcp())
    listener.accept_calls(ENDS, lambda: None)
    async with listener.listening(LOOPBACK, 600) as address:
        with pytest.raises(Gone, match="given up"):
            await caller.dial(address, Ends(5, 1), 0)
    with pytest.raises(Gone, match="process has ended"):
        await caller.dial(address, ENDS, 0)
