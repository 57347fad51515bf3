"""Many connections inside one, so that a host needs no route to the launcher besides ssh.

The connections are carried as they are, with their own TLS from end to end.
"""

from contextlib import suppress
from itertools import count

import trio
from msgspec import Struct

from fairmesh_protocol.errors import Violation
from fairmesh_protocol.wire import frame
from fairmesh_runtime.transport.connection import Connection, Disconnected, Gone
from fairmesh_runtime.transport.network import Address, Listener, Tcp

CHUNK_BYTES = 2**16
_BROKEN = (trio.BrokenResourceError, trio.ClosedResourceError)


class Chunk(Struct, frozen=True, array_like=True):
    stream: int
    data: bytes | None  # Empty to open the stream, and None to close it.


class Tunnel:
    def __init__(self, carrier: Connection) -> None:
        self._carrier = carrier
        self._streams: dict[int, trio.abc.Stream] = {}
        self._one_sender = trio.Lock()

    async def run(self, entrance: Listener | None = None, outlet: Address | None = None) -> None:
        """Carry calls from one end's entrance to the other's outlet, until the carrier breaks."""
        try:
            async with trio.open_nursery() as nursery:
                if entrance:
                    nursery.start_soon(self._admit, entrance, nursery)
                with suppress(Disconnected, Violation, Gone):
                    while True:
                        chunk = await self._carrier.receive(Chunk, 2 * CHUNK_BYTES)
                        await self._deliver(chunk, outlet, nursery)
                nursery.cancel_scope.cancel()
        finally:
            with trio.CancelScope(shield=True):
                for stream in self._streams.values():
                    await stream.aclose()

    async def _admit(self, entrance: Listener, nursery: trio.Nursery) -> None:
        for number in count():
            self._streams[number] = await entrance.accept()
            await self._send(Chunk(number, b""))
            nursery.start_soon(self._pump, number)

    async def _deliver(self, chunk: Chunk, outlet: Address | None, nursery: trio.Nursery) -> None:
        if stream := self._streams.get(chunk.stream):
            with suppress(*_BROKEN):  # Its pump will notice.
                await (stream.aclose() if chunk.data is None else stream.send_all(chunk.data))
        elif outlet and chunk.data == b"":
            self._streams[chunk.stream] = await Tcp().connect(outlet, None)
            nursery.start_soon(self._pump, chunk.stream)

    async def _pump(self, number: int) -> None:
        stream = self._streams[number]
        with suppress(*_BROKEN):
            while data := await stream.receive_some(CHUNK_BYTES):
                await self._send(Chunk(number, bytes(data)))
        await self._streams.pop(number).aclose()
        await self._send(Chunk(number, None))

    async def _send(self, chunk: Chunk) -> None:
        async with self._one_sender:
            with suppress(Disconnected):  # The reader will notice too.
                await self._carrier.send(frame(chunk))
