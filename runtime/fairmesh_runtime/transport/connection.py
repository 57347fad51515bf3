"""A byte stream seen as frames, with every way of breaking reduced to one error."""

import os
from collections.abc import Callable
from typing import Any

import trio

from fairmesh_protocol.limits import HANDSHAKE_BYTES_MAX
from fairmesh_protocol.wire import FrameReader, decode, decoder
from fairmesh_runtime.transport.poller import Poller

READ_BYTES = 2**16

Hear = Callable[[Any], bool]  # Takes a message, and returns whether it was the last.


class Disconnected(Exception):
    """The connection broke or could not be made. A new one may work."""


class Gone(Exception):
    """The other end will never answer again, though it broke no rule."""


class Frames:
    """A connection, or one with faults injected.

    A cancelled `send` may leave half a frame behind, so the only thing to do then is close.
    """

    polled = False  # Whether messages reach `listen` through the poller.

    @property
    def unframed_bytes(self) -> int:
        """How much of the next frame has arrived."""
        raise NotImplementedError

    async def send(self, framed: bytes) -> None:
        raise NotImplementedError

    async def receive(self, kind: Any, bytes_max: int = HANDSHAKE_BYTES_MAX) -> Any:
        raise NotImplementedError

    async def close(self) -> None:
        raise NotImplementedError

    def send_now(self, framed: bytes) -> int:
        """How many bytes could leave without waiting. The rest is for `send`."""
        return 0

    async def listen(self, kind: Any, bytes_max: int, hear: Hear) -> None:
        while not hear(await self.receive(kind, bytes_max)):
            pass


class Connection(Frames):
    def __init__(self, stream: trio.abc.Stream) -> None:
        self._stream = stream
        self._frames = FrameReader()

    @staticmethod
    def over(stream: trio.abc.Stream) -> "Connection":
        return _Socket(stream) if isinstance(stream, trio.SocketStream) else Connection(stream)

    @property
    def unframed_bytes(self) -> int:
        return len(self._frames)

    async def send(self, framed: bytes) -> None:
        try:
            await self._stream.send_all(framed)
        except (trio.BrokenResourceError, trio.ClosedResourceError):
            raise Disconnected("the connection broke") from None

    async def receive(self, kind: Any, bytes_max: int = HANDSHAKE_BYTES_MAX) -> Any:
        while (body := self._frames.next_frame(bytes_max)) is None:
            try:
                self._feed(await self._stream.receive_some())
            except (trio.BrokenResourceError, trio.ClosedResourceError):
                raise Disconnected("the connection broke") from None
        return decode(body, kind)

    async def close(self) -> None:
        await trio.aclose_forcefully(self._stream)

    def _feed(self, data: bytes | bytearray) -> None:
        if not data:
            raise Disconnected("the connection was closed")
        self._frames.feed(data)


class _Socket(Connection):
    """Plain TCP, on which a message can pass with no task being woken for it."""

    polled = True

    def __init__(self, stream: trio.SocketStream) -> None:
        super().__init__(stream)
        self._socket = stream.socket

    async def send(self, framed: bytes) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        if len(framed) > READ_BYTES:  # What is left of it would have to be copied.
            await super().send(framed)
        elif rest := framed[self.send_now(framed) :]:
            await super().send(rest)

    async def close(self) -> None:
        self._socket.close()

    def send_now(self, framed: bytes) -> int:
        try:
            return os.write(self._socket.fileno(), framed)
        except OSError:  # `send` will wait, or meet the error again.
            return 0

    async def listen(self, kind: Any, bytes_max: int, hear: Hear) -> None:
        descriptor, next_frame = self._socket.fileno(), self._frames.next_frame
        over, ending, unpack = trio.Event(), list[Exception | None](), decoder(kind)

        def end(error: Exception | None) -> None:
            ending.append(error)
            over.set()

        def take_in(read: bool = True) -> None:
            if ending:
                return None
            try:
                if read:
                    self._feed(os.read(descriptor, READ_BYTES))
                while (body := next_frame(bytes_max)) is not None:
                    if hear(unpack(body)):
                        return end(None)
            except BlockingIOError:
                pass
            except Exception as error:
                end(error)

        take_in(read=False)  # What came along with the handshake.
        with Poller.current().watching(descriptor, take_in):
            await over.wait()
        if error := ending[0]:
            raise Disconnected("the connection broke") if isinstance(error, OSError) else error
