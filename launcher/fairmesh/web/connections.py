"""Accepting connections for Hypercorn's Trio worker, which by itself bounds none of this."""

from contextlib import suppress
from typing import Any

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext

from fairmesh.errors import service_log
from fairmesh.web import limits
from fairmesh.web.listener import Listener

RETRY_SECONDS = 0.1


class Connection(trio.abc.Stream):
    """It ends itself when its client stops reading."""

    def __init__(self, stream: trio.SocketStream) -> None:
        self._stream, self.socket = stream, stream.socket
        self.scope = trio.CancelScope()
        self.busy = False  # With a request that was let in.
        self.last_used = trio.current_time()

    def end(self) -> None:
        self.socket.close()  # Hypercorn shields its sends from cancellation.
        self.scope.cancel()

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        with trio.move_on_after(limits.CLIENT_SECONDS):
            return await self._stream.send_all(data)
        self.end()
        raise trio.BrokenResourceError

    async def receive_some(self, max_bytes: int | None = None) -> bytes | bytearray:
        return await self._stream.receive_some(max_bytes)

    async def wait_send_all_might_not_block(self) -> None:
        await self._stream.wait_send_all_might_not_block()

    async def aclose(self) -> None:
        await self._stream.aclose()


class Acceptor:
    def __init__(self, listener: Listener, app: Any) -> None:
        self._listener, self._app = listener, ASGIWrapper(app)
        self._open: set[Connection] = set()
        self._config = config = Config()
        config.errorlog = service_log  # There is no access log.
        config.include_server_header = False
        config.h11_max_incomplete_size = limits.HEAD_BYTES_MAX
        config.h2_max_concurrent_streams = 1  # For a client that insists on HTTP/2.
        config.keep_alive_timeout = config.ssl_handshake_timeout = limits.CLIENT_SECONDS
        config.keep_alive_max_requests = 2**62

    async def run(self) -> None:
        rate, context = limits.RateLimit(limits.CONNECTION_RATE), WorkerContext(None)
        socket = trio.socket.from_stdlib_socket(self._listener.socket.dup())
        async with trio.SocketListener(socket) as listener, trio.open_nursery() as nursery:
            try:
                while True:
                    await rate.admit()
                    try:
                        connection = Connection(await listener.accept())
                    except OSError:  # Out of descriptors or memory, for now.
                        await trio.sleep(RETRY_SECONDS)
                        continue
                    self._open.add(connection)
                    if len(self._open) > limits.CONNECTIONS_MAX:
                        self._evict()
                    nursery.start_soon(self._serve, connection, context)
            finally:
                for connection in self._open:
                    connection.end()

    def _evict(self) -> None:
        """The longest idle, so that idlers lock no one out. If all are busy, the newcomer."""
        idlest = min(self._open, key=lambda each: (each.busy, each.last_used))
        self._open.remove(idlest)
        idlest.end()

    async def _serve(self, connection: Connection, context: WorkerContext) -> None:
        tls = self._listener.tls
        stream: Any = connection
        if tls:
            stream = trio.SSLStream(connection, tls, server_side=True, https_compatible=True)
        state = {"connection": connection}
        try:
            # What a client's garbage makes Hypercorn raise concerns that connection alone.
            with connection.scope, suppress(Exception):
                await TCPServer(self._app, self._config, context, state, stream).run()
        finally:
            self._open.discard(connection)
            connection.end()
