"""A byte stream seen as frames, with every way of breaking reduced to one error."""

from typing import Any

import trio

from fairmesh_protocol.limits import HANDSHAKE_BYTES_MAX
from fairmesh_protocol.wire import FrameReader, decode


class Disconnected(Exception):
    """The connection broke or could not be made. A new one may work."""


class Gone(Exception):
    """The other end will never answer again, though it broke no rule."""


class Connection:
    """A cancelled `send` may leave half a frame behind, so the only thing to do then is close."""

    def __init__(self, stream: trio.abc.Stream) -> None:
        self._stream = stream
        self._frames = FrameReader()

    @property
    def unframed_bytes(self) -> int:
        """How much of the next frame has arrived."""
        return len(self._frames)

    async def send(self, framed: bytes) -> None:
        try:
            await self._stream.send_all(framed)
        except (trio.BrokenResourceError, trio.ClosedResourceError):
            raise Disconnected("the connection broke") from None

    async def receive(self, kind: Any, bytes_max: int = HANDSHAKE_BYTES_MAX) -> Any:
        while (body := self._frames.next_frame(bytes_max)) is None:
            try:
                data = await self._stream.receive_some()
            except (trio.BrokenResourceError, trio.ClosedResourceError):
                raise Disconnected("the connection broke") from None
            if not data:
                raise Disconnected("the connection was closed")
            self._frames.feed(data)
        return decode(body, kind)

    async def close(self) -> None:
        await trio.aclose_forcefully(self._stream)
