"""A link: a connection with a reader that never waits on the writer, and a verdict on liveness.

Liveness is judged by link and never by a deadline for the round. Otherwise a block that waits for
a dead one would be taken for dead itself, and so would one that is busy with a long solve.
"""

from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import Any

import trio

from fairmesh_protocol.errors import Violation
from fairmesh_protocol.limits import FRAME_BYTES_MAX
from fairmesh_protocol.messages import Goodbye, Heartbeat
from fairmesh_protocol.wire import frame
from fairmesh_runtime.connection import Connection, Disconnected

TICKS_OF_PATIENCE = 5
QUEUE_MAX = 8  # The round rules leave at most two rounds, a heartbeat and a goodbye unsent.

_HEARTBEAT, _GOODBYE = frame(Heartbeat()), frame(Goodbye())

Failure = Violation | Disconnected


class Link:
    """Sends frames in order, and hands each message of type `kind` to `deliver`.

    `deliver` may raise a Violation, which ends the link. Frames can be queued before it is open.
    """

    def __init__(
        self, kind: Any, deliver: Callable[[Any], None], bytes_max: int = FRAME_BYTES_MAX
    ) -> None:
        self._kind = kind | Heartbeat | Goodbye
        self._deliver = deliver
        self._bytes_max = bytes_max
        self._queue, self._queued = trio.open_memory_channel[bytes](QUEUE_MAX)
        self._scope = trio.CancelScope()
        self._connection: Connection | None = None
        self._failure: Failure | None = None
        self._sending = True
        self._spoke = False
        self._reads_seen = self._silent_ticks = 0

    @property
    def idle(self) -> bool:
        return self._queue.statistics().current_buffer_used == 0

    def send(self, framed: bytes) -> None:
        if self._sending:
            self._spoke = True
            self._queue.send_nowait(framed)

    def finish(self) -> None:
        """Say goodbye after all that is queued. The other side answers it, and the link ends."""
        self.send(_GOODBYE)
        self._sending = False

    def abort(self, failure: Failure) -> None:
        self._failure = self._failure or failure
        self._sending = False
        self._scope.cancel()

    def tick(self) -> None:
        """Counting ticks and not seconds keeps a process that stalled from blaming its peers."""
        if not self._spoke and self.idle:
            self.send(_HEARTBEAT)
        self._spoke = False
        reads = self._connection.reads if self._connection else 0
        self._silent_ticks = self._silent_ticks + 1 if reads == self._reads_seen else 0
        self._reads_seen = reads
        if self._silent_ticks >= TICKS_OF_PATIENCE:
            self.abort(Disconnected("it fell silent" if self._connection else "it never connected"))

    async def run(self, connect: Callable[[], Awaitable[Connection]]) -> Failure | None:
        """Carry the link from start to end, close it, and return what broke it, if anything."""
        try:
            with self._scope:
                self._connection = await connect()
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._write, self._connection)
                    await self._read(self._connection)
                    self.finish()
        except (Violation, Disconnected) as failure:
            self.abort(failure)
        finally:
            self._sending = False
            if self._connection:
                await self._connection.close()
        return self._failure

    async def _write(self, connection: Connection) -> None:
        framed = b""
        with suppress(Disconnected):  # The reader will notice too, after what is still to be read.
            while framed is not _GOODBYE:
                framed = await self._queued.receive()
                await connection.send(framed)

    async def _read(self, connection: Connection) -> None:
        try:
            while True:
                message = await connection.receive(self._kind, self._bytes_max)
                if isinstance(message, Goodbye):
                    return
                if not isinstance(message, Heartbeat):
                    self._deliver(message)
        except (Violation, Disconnected) as failure:
            self.abort(failure)


async def watch(links: Collection[Link], patience: float) -> None:
    """Keep links alive, and end any that stays silent for about `patience` seconds."""
    while True:
        await trio.sleep(patience / TICKS_OF_PATIENCE)
        for link in links:
            link.tick()
