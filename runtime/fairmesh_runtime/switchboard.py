"""A process's one listening socket and its outgoing calls, both guarded by the handshake."""

import errno
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import trio

from fairmesh_protocol import handshake
from fairmesh_protocol.errors import Violation
from fairmesh_protocol.handshake import NONCE_BYTES, Challenge, Credentials, Ends, Hello, Welcome
from fairmesh_protocol.wire import frame
from fairmesh_runtime.connection import Connection, Disconnected

STRANGERS_MAX = 16  # Unproven connections that may wait, beyond the number of links expected.
CALLS_MAX = 64  # At once, so that thousands of tasks do not overflow a listener's backlog.
REDIAL_SECONDS = 0.05
_OUT_OF_ROOM = {errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM}


class Address(NamedTuple):
    host: str
    port: int


@dataclass
class _Expected:
    arrived: trio.Event = field(default_factory=trio.Event)
    connection: Connection | None = None


class Switchboard:
    """Waits here have no deadline of their own: the link that waits brings one."""

    def __init__(self, credentials: Credentials) -> None:
        self._credentials = credentials
        self._calls = trio.Semaphore(CALLS_MAX)
        self._expected: dict[Ends, _Expected] = {}
        self._open_to: set[Ends] = set()
        self._unproven: dict[trio.CancelScope, None] = {}  # Oldest first.

    def expect(self, ends: Ends) -> None:
        self._expected[ends] = _Expected()
        self._open_to.add(ends)

    async def accept(self, ends: Ends) -> Connection:
        expected = self._expected[ends]
        await expected.arrived.wait()
        del self._expected[ends]
        assert expected.connection is not None
        return expected.connection

    async def dial(self, address: Address, ends: Ends) -> Connection:
        """Call until it works, since a listener that is swamped by strangers may drop us."""
        while True:
            try:
                async with self._calls:
                    return await self._call(address, ends)
            except (ConnectionError, Disconnected):
                await trio.sleep(REDIAL_SECONDS)

    @asynccontextmanager
    async def listening(self, address: Address, patience: float) -> AsyncIterator[Address]:
        """Admit expected callers for as long as the block lasts. Yields the address to call."""
        listener = (await trio.open_tcp_listeners(address.port, host=address.host))[0]
        try:
            async with listener, trio.open_nursery() as nursery:
                nursery.start_soon(self._answer_all, listener, nursery, patience)
                yield Address(address.host, listener.socket.getsockname()[1])
                nursery.cancel_scope.cancel()
        finally:
            for unclaimed in self._expected.values():
                if unclaimed.connection:
                    await unclaimed.connection.close()

    async def _call(self, address: Address, ends: Ends) -> Connection:
        connection = Connection(await _connect(address))
        try:
            asked = await connection.receive(Challenge)
            answer = handshake.hello(self._credentials, ends, asked, os.urandom(NONCE_BYTES))
            await connection.send(frame(answer))
            handshake.confirm(self._credentials, asked, answer, await connection.receive(Welcome))
        except BaseException:
            await connection.close()
            raise
        return connection

    async def _answer_all(
        self, listener: trio.SocketListener, nursery: trio.Nursery, patience: float
    ) -> None:
        while True:
            try:
                stream = await listener.accept()
            except OSError as error:
                if error.errno not in _OUT_OF_ROOM:
                    raise
                self._drop_oldest_unproven()
                await trio.sleep(REDIAL_SECONDS)
                continue
            if len(self._unproven) >= len(self._open_to) + STRANGERS_MAX:
                self._drop_oldest_unproven()
            scope = trio.move_on_after(patience)
            self._unproven[scope] = None
            nursery.start_soon(self._answer, Connection(stream), scope)

    def _drop_oldest_unproven(self) -> None:
        if oldest := next(iter(self._unproven), None):
            del self._unproven[oldest]
            oldest.cancel()

    async def _answer(self, connection: Connection, scope: trio.CancelScope) -> None:
        admitted = None
        try:
            with scope:
                admitted = await self._admit(connection)
        except (Violation, Disconnected):
            pass  # A stranger is owed no explanation, and must not disturb the run.
        finally:
            self._unproven.pop(scope, None)
            if admitted is None:
                await connection.close()

    async def _admit(self, connection: Connection) -> Ends:
        asked = handshake.challenge(os.urandom(NONCE_BYTES))
        await connection.send(frame(asked))
        answer: Hello = await connection.receive(Hello)
        reply = handshake.welcome(self._credentials, self._open_to, asked, answer)
        self._open_to.remove(answer.ends)
        try:
            await connection.send(frame(reply))
        except BaseException:
            self._open_to.add(answer.ends)
            raise
        self._expected[answer.ends].connection = connection
        self._expected[answer.ends].arrived.set()
        return answer.ends


async def _connect(address: Address) -> trio.SocketStream:
    # trio.open_tcp_stream would hide the errno, which tells a refusal from a lack of descriptors.
    family = trio.socket.AF_INET6 if ":" in address.host else trio.socket.AF_INET
    socket = trio.socket.socket(family)
    try:
        await socket.connect(tuple(address))
    except BaseException:
        socket.close()
        raise
    return trio.SocketStream(socket)
