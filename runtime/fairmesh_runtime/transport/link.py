"""A link: messages in order and once each, over one connection after another.

Liveness is judged by link and never by a deadline for the round. Otherwise a block that waits for
a dead one would be taken for dead itself, and so would one that is busy with a long solve.
"""

from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import trio

from fairmesh_protocol.errors import Offence, Violation, require
from fairmesh_protocol.limits import FRAME_BYTES_MAX
from fairmesh_protocol.messages import Goodbye, Heartbeat
from fairmesh_protocol.wire import frame
from fairmesh_runtime.transport.connection import Disconnected, Frames, Gone

TICKS_OF_PATIENCE = 5
QUEUE_MAX = 8
AT_ONCE_BYTES = 2**22  # No socket takes more at once, and the rest would have to be copied.
ROUNDS_IN_FLIGHT = 2  # We send round r + 2 only on hearing r + 1, which shows that r arrived.
TRICKLE_BYTES = 1024  # Less of a frame in one tick may be just heartbeats behind a false length.

_GOODBYE = frame(Goodbye())

Failure = Violation | Gone


class Opening(NamedTuple):
    connection: Frames
    received: int  # How many of our messages the other end has had.


Connect = Callable[[int], Awaitable[Opening]]  # Given how many messages we have had.


class Link:
    """Sends frames, and hands each message of type `kind` to `deliver`.

    `deliver` may raise a Violation, which ends the link. Frames can be queued before it is open.
    A link that is not `resumable` ends with its first connection.
    """

    def __init__(
        self,
        kind: Any,
        deliver: Callable[[Any], None],
        bytes_max: int = FRAME_BYTES_MAX,
        resumable: bool = False,
    ) -> None:
        self._kind, self._deliver = kind | Heartbeat | Goodbye, deliver
        self._bytes_max, self._resumable = bytes_max, resumable
        self._unsent: deque[bytes] = deque()
        self._sent_lately: deque[bytes] = deque(maxlen=ROUNDS_IN_FLIGHT * resumable)
        self._sent = self._received = 0
        self._rest = b""  # Of a frame that has begun to leave.
        self._writer, self._awaiting_idle = trio.lowlevel.ParkingLot(), trio.lowlevel.ParkingLot()
        self._life, self._session = trio.CancelScope(), trio.CancelScope()
        self._connection: Frames | None = None
        self._failure: Failure | None = None
        self._finishing = self.ended = self._writing = self._heartbeat_due = False
        self._spoke = self._heard = self.met = False
        self.expected = True  # Whether to give up on a first connection that does not come.
        self.may_stall = False  # Whether to wait out any silence.
        self._silent_ticks = self._unframed_bytes = 0

    @property
    def idle(self) -> bool:
        """Whether all that was queued has left, or never will."""
        return self.ended or not (self._unsent or self._writing)

    @staticmethod
    def all_polled(links: Iterable["Link"]) -> bool:
        """Whether they need no task to run until the next message has arrived."""
        live = [link for link in links if not link.ended]
        for link in live:
            if link._unsent or link._writing or not (link._connection and link._connection.polled):
                return False
        return bool(live)

    async def wait_idle(self) -> None:
        while not self.idle:
            await self._awaiting_idle.park()

    def send(self, framed: bytes) -> None:
        if self._finishing or self.ended:
            return
        self._spoke = True
        connection = None if self._unsent or self._writing else self._connection
        if connection and len(framed) < AT_ONCE_BYTES and (length := connection.send_now(framed)):
            self._count_as_sent(framed)
            if length == len(framed):
                return
            self._rest, self._writing = framed[length:], True
        else:
            assert len(self._unsent) < QUEUE_MAX, "senders are paced by rounds, or wait until idle"
            self._unsent.append(framed)
        self._writer.unpark()

    def send_afresh(self, framed: bytes) -> None:
        """For a frame that needs none before it. If too many have yet to leave, they never do."""
        if len(self._unsent) >= QUEUE_MAX // 2:
            self._unsent.clear()
        self.send(framed)

    async def send_in_turn(self, framed: bytes) -> None:
        """For senders that no round paces."""
        await self.wait_idle()
        self.send(framed)

    def send_aside(self, framed: bytes | None = None) -> None:
        """A heartbeat or a last word, from another thread, while Trio's own stands still."""
        if self._connection and self.idle and not self._finishing:
            framed = framed or frame(Heartbeat(self._sent))
            if 0 < (length := self._connection.send_now(framed)) < len(framed):
                self._rest, self._writing = framed[length:], True

    def finish(self) -> None:
        """Say goodbye after all that is queued. The other side answers it, and the link ends."""
        self._finishing = True
        self._writer.unpark()

    def abort(self, failure: Failure) -> None:
        self._failure = self._failure or failure
        self._life.cancel()

    def drop_connection(self) -> None:
        """The other end has called anew, so the present connection is dead however it looks."""
        if self._connection and self._resumable:
            self._session.cancel()
        elif self._connection:
            self.abort(Gone("it has called anew"))

    def tick(self) -> None:
        """Counting ticks and not seconds keeps a process that stalled from blaming its peers."""
        self._heartbeat_due |= not self._spoke
        if self._heartbeat_due or self._rest:
            self._writer.unpark()
        unframed = self._connection.unframed_bytes if self._connection else 0
        alive = self._heard or unframed >= self._unframed_bytes + TRICKLE_BYTES
        self._silent_ticks = 0 if alive else self._silent_ticks + 1
        self._spoke, self._heard, self._unframed_bytes = False, False, unframed
        if self._silent_ticks >= TICKS_OF_PATIENCE and not self.may_stall:
            self.abort(Gone("it fell silent" if self._connection else "it could not be reached"))

    async def run(self, connect: Connect) -> Failure | None:
        """Carry the link from start to end, close it, and return what broke it, if anything."""
        try:
            with self._life:
                while not await self._converse(await connect(self._received)):
                    pass
        except (Violation, Gone) as failure:
            self.abort(failure)
        finally:
            self.ended = True
            self._awaiting_idle.unpark_all()
        return self._failure

    async def _converse(self, opening: Opening) -> bool:
        """Use one connection until it breaks. Returns whether the link is over."""
        connection = self._connection = opening.connection
        self.met, over = True, False
        try:
            missed = self._sent - opening.received
            if not 0 <= missed <= len(self._sent_lately):
                return False  # A call that was abandoned long ago.
            for _ in range(missed):
                self._unsent.appendleft(self._sent_lately.pop())
            self._sent = opening.received
            async with trio.open_nursery() as nursery:
                self._session = nursery.cancel_scope
                nursery.start_soon(self._write, connection)
                over = await self._read(connection)
                if over:
                    self.finish()
                else:
                    self._session.cancel()
        finally:
            self._connection, self._writing, self._rest = None, False, b""
            self._awaiting_idle.unpark_all()
            await connection.close()
        return over

    def _count_as_sent(self, framed: bytes) -> None:
        self._sent += 1
        self._sent_lately.append(framed)

    async def _write(self, connection: Frames) -> None:
        with suppress(Disconnected):  # The reader will notice too, after what is still to be read.
            while True:
                if self.idle:
                    self._awaiting_idle.unpark_all()
                if self._rest:
                    framed, self._rest = self._rest, b""
                elif self._unsent:
                    self._count_as_sent(framed := self._unsent.popleft())
                elif self._finishing:
                    return await connection.send(_GOODBYE)
                elif self._heartbeat_due:
                    framed, self._heartbeat_due = frame(Heartbeat(self._sent)), False
                else:
                    framed = b""  # It may be large.
                    await self._writer.park()
                    continue
                self._writing = True
                await connection.send(framed)
                self._writing = False

    def _hear(self, message: object) -> bool:
        self._heard = True
        if type(message) is Heartbeat:
            # Without this, both ends would wait for ever after a message went missing.
            whole = message.sent <= self._received
            require(whole, Offence.SKIPPED, "a message that it counts never came")
        elif type(message) is Goodbye:
            return True
        else:
            self._received += 1
            self._deliver(message)
        return False

    async def _read(self, connection: Frames) -> bool:
        """Returns whether the other end said goodbye."""
        try:
            await connection.listen(self._kind, self._bytes_max, self._hear)
            return True
        except Violation as violation:
            self.abort(violation)
        except Disconnected as broken:
            if not self._resumable:
                self.abort(Gone(str(broken)))
        return False
