"""The stream of changed values. Each event is encoded once, however many listen."""

from collections import deque
from collections.abc import AsyncIterator

import trio
from starlette.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from fairmesh.web import limits
from fairmesh.web.answers import encode, too_busy
from fairmesh.web.mirror import Mirror

GATHER_SECONDS = 0.1
HEARTBEAT_SECONDS = 15.0
EVENTS_KEPT = 32  # A client that is further behind gets a new snapshot.


class Events:
    """An ASGI application. `run` must be running."""

    def __init__(self, mirror: Mirror) -> None:
        self._mirror, self._listeners = mirror, 0
        self._recent: deque[bytes] = deque(maxlen=EVENTS_KEPT)
        self._count, self._news = 0, trio.Event()
        self._snapshot = -1, b""  # With the count of events that it covers.

    async def run(self) -> None:
        mirror, seen, standing = self._mirror, 0, None
        while True:
            await mirror.wait_until(lambda seen=seen: mirror.updates != seen)  # type: ignore[misc]
            seen, change = mirror.updates, mirror.unsent()
            before, standing = standing, (change["revision"], change["settled"], change["status"])
            if change["x"] or change["left"] or standing != before:
                self._recent.append(_event("change", change) if self._listeners else b"")
                self._count += 1
                self._news.set()
                self._news = trio.Event()
            await trio.sleep(GATHER_SECONDS)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._listeners >= limits.STREAMS_MAX:
            raise too_busy(f"{limits.STREAMS_MAX} streams are open already. Close one.")
        response = StreamingResponse(Stream(self), media_type="text/event-stream")
        self._listeners += 1
        try:
            await response.stream_response(send)
        finally:
            self._listeners -= 1

    async def after(self, count: int | None) -> tuple[int, bytes]:
        """What to send to a client that has had so many events, and how many it then has."""
        if count == self._count:
            with trio.move_on_after(HEARTBEAT_SECONDS):
                await self._news.wait()
        if count == self._count:
            return self._count, b":\n\n"
        if count is not None and self._count - count <= len(self._recent):
            return count + 1, self._recent[count - self._count]
        if self._snapshot[0] != self._count:
            self._snapshot = self._count, _event("snapshot", self._mirror.snapshot())
        return self._snapshot


class Stream(AsyncIterator[bytes]):
    """Not a generator, which Trio could not close in time when its client leaves."""

    def __init__(self, events: Events) -> None:
        self._events = events
        self._count: int | None = None

    async def __anext__(self) -> bytes:
        self._count, event = await self._events.after(self._count)
        return event


def _event(kind: str, data: object) -> bytes:
    return b"event: %s\ndata: %s\n\n" % (kind.encode(), encode(data))
