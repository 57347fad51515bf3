"""A process's one listening socket and its outgoing calls, both guarded by the handshake."""

import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar
from weakref import WeakValueDictionary

import trio

from fairmesh_protocol import handshake
from fairmesh_protocol.errors import Offence, Violation, require
from fairmesh_protocol.handshake import (
    NONCE_BYTES,
    Challenge,
    Credentials,
    Ends,
    Farewell,
    Hello,
    Mismatch,
    Welcome,
)
from fairmesh_protocol.limits import PROTOCOL_VERSION
from fairmesh_protocol.wire import frame
from fairmesh_runtime.transport.connection import Connection, Disconnected, Gone
from fairmesh_runtime.transport.link import Opening
from fairmesh_runtime.transport.network import OUT_OF_ROOM, Address, Listener, Network

STRANGERS_MAX = 16  # Unproven connections that may wait, beyond the number of calls awaited.
CALLS_MAX = 64  # At once to one address, so that thousands of tasks do not overflow its backlog.
OBSTACLES_MAX = 4096
MISMATCH_SECONDS = 2
REDIAL_SECONDS_MIN, REDIAL_SECONDS_MAX = 0.05, 0.5

T = TypeVar("T")
Wait = Callable[[], Awaitable[None]]


@dataclass
class _Acceptor:
    """Where calls for one link arrive."""

    on_call: Callable[[], None]
    arrived: trio.Event = field(default_factory=trio.Event)
    call: tuple[Connection, Challenge, Hello] | None = None


class Endpoint:
    """Waits here have no deadline of their own: the link that waits brings one."""

    def __init__(self, credentials: Credentials, network: Network) -> None:
        self.credentials, self._network = credentials, network
        self.address: Address | None = None  # Once it listens.
        self.sites: dict[int, int] = {}  # Under TLS, the one site that may speak for each id.
        self.ended: set[int] = set()  # Ids that are known to be dead, whatever a call would say.
        self.obstacles: dict[Address, str] = {}  # Why the last call to each address failed.
        self.mismatches: dict[int, Violation] = {}  # By site, for callers of another version.
        self.hang_ups: dict[int, float] = {}  # When a site's last call ended at our challenge.
        # Told of each proven call and its site, in time to accept a caller that was not expected.
        self.on_hello: Callable[[Ends, int | None], None] = lambda ends, site: None
        self._calls = WeakValueDictionary[Address, trio.Semaphore]()
        self._acceptors: dict[Ends, _Acceptor | None] = {}  # None if the peer only probes us.
        self._awaited: set[Ends] = set()
        self._first_openings = 0
        self._opened: set[Ends] = set()  # Links that have had a connection.
        self._unproven: dict[trio.CancelScope, None] = {}  # Oldest first.

    def busy_opening(self) -> Callable[[], bool]:
        """Tells whether a link has opened since it was last asked. Others may wait their turn."""
        seen = self._first_openings

        def busy() -> bool:
            nonlocal seen
            before, seen = seen, self._first_openings
            return seen != before

        return busy

    def accept_calls(self, ends: Ends, on_call: Callable[[], None] | None) -> None:
        """Take calls between these ends. Without `on_call`, only let on that we are alive."""
        self._acceptors[ends] = _Acceptor(on_call) if on_call else None
        if on_call:
            self._awaited.add(ends)

    async def refuse_calls(self, ends: Ends) -> None:
        """From now on, tell the other end that we are gone."""
        self._awaited.discard(ends)
        self._opened -= {ends, Ends(*reversed(ends))}
        if (acceptor := self._acceptors.pop(ends, None)) and acceptor.call:
            await acceptor.call[0].close()

    async def accept(self, ends: Ends, received: int) -> Opening:
        acceptor = self._acceptors[ends]
        assert acceptor is not None
        while True:
            self._awaited.add(ends)
            await acceptor.arrived.wait()
            assert acceptor.call is not None
            connection, asked, answer = acceptor.call
            acceptor.call, acceptor.arrived = None, trio.Event()
            with suppress(Disconnected):
                async with _closing_on_error(connection):
                    welcome = handshake.welcome(self.credentials, asked, answer, received)
                    await connection.send(frame(welcome))
                self._awaited.discard(ends)
                self._note_opened(ends)
                return Opening(connection, answer.received)

    async def dial(
        self, address: Address, ends: Ends, received: int, wait_turn: Wait | None = None
    ) -> Opening:
        """Call until we are let in, or learn that the other end is gone."""
        return await self._redial(address, partial(self._call, address, ends, received), wait_turn)

    async def probe_port(self, address: Address, site: int, patience: float) -> str | None:
        """What keeps us from a site's port, if anything does for that long."""

        async def hear_challenge() -> None:
            connection = Connection(await self._network.connect(address, site))
            try:
                await connection.receive(Challenge)
            finally:
                await connection.close()

        with trio.move_on_after(patience):
            try:
                await self._redial(address, hear_challenge)
            except (Gone, Violation) as failure:
                return str(failure)
            return None
        return self.obstacles.get(address, "no answer")

    async def _redial(
        self, address: Address, call: Callable[[], Awaitable[T]], wait_turn: Wait | None = None
    ) -> T:
        calls = self._calls.setdefault(address, trio.Semaphore(CALLS_MAX))
        pause = REDIAL_SECONDS_MIN
        while True:
            if wait_turn:
                await wait_turn()
            try:
                async with calls:
                    return await call()
            except Disconnected as obstacle:
                self.obstacles[address] = str(obstacle)
                if len(self.obstacles) > OBSTACLES_MAX:
                    del self.obstacles[next(iter(self.obstacles))]
                await trio.sleep(pause)
                pause = min(2 * pause, REDIAL_SECONDS_MAX)

    @asynccontextmanager
    async def listening(
        self, address: Address, patience: float, port_count: int = 1
    ) -> AsyncIterator[Address]:
        """Take calls for as long as the block lasts. Yields the address to call."""
        listener, address = await self._network.listen(address, port_count)
        self.address = address
        try:
            async with listener, trio.open_nursery() as nursery:
                nursery.start_soon(self._answer_all, listener, nursery, patience)
                yield address
                nursery.cancel_scope.cancel()
        finally:
            with trio.CancelScope(shield=True):
                for ends in list(self._acceptors):
                    await self.refuse_calls(ends)

    def _note_opened(self, ends: Ends) -> None:
        self._first_openings += ends not in self._opened
        self._opened.add(ends)

    async def _call(self, address: Address, ends: Ends, received: int) -> Opening:
        if ends.listener in self.ended:
            raise Gone("its process has ended")
        connection = Connection.over(
            await self._network.connect(address, self.sites.get(ends.listener))
        )
        async with _closing_on_error(connection):
            asked = await connection.receive(Challenge)
            if asked.version != PROTOCOL_VERSION:
                raise handshake.wrong_version(asked.version, await _ask_release(connection))
            nonce = os.urandom(NONCE_BYTES)
            answer = handshake.hello(self.credentials, ends, asked, nonce, received)
            await connection.send(frame(answer))
            reply = await connection.receive(Welcome | Farewell)
            handshake.confirm(self.credentials, asked, answer, reply)
            if isinstance(reply, Farewell):
                raise Gone("it has stopped, or has given up on this link")
        self._note_opened(ends)
        return Opening(connection, reply.received)

    async def _answer_all(self, listener: Listener, nursery: trio.Nursery, patience: float) -> None:
        while True:
            try:
                stream = await listener.accept()
            except OSError as error:
                if error.errno not in OUT_OF_ROOM:
                    raise
                self._drop_oldest_unproven()
                await trio.sleep(REDIAL_SECONDS_MIN)
                continue
            if len(self._unproven) >= len(self._awaited) + STRANGERS_MAX:
                self._drop_oldest_unproven()
            scope = trio.move_on_after(patience)
            self._unproven[scope] = None
            nursery.start_soon(self._answer, stream, scope)

    def _drop_oldest_unproven(self) -> None:
        if oldest := next(iter(self._unproven), None):
            del self._unproven[oldest]
            oldest.cancel()

    async def _answer(self, stream: trio.abc.Stream, scope: trio.CancelScope) -> None:
        connection = Connection.over(stream)
        unwanted: Connection | None = connection
        try:
            # A stranger is owed no explanation, and must not disturb the run.
            with scope, suppress(Violation, Disconnected):
                unwanted = await self._hand_over(connection, await self._network.identify(stream))
        finally:
            self._unproven.pop(scope, None)
            if unwanted:
                await unwanted.close()

    async def _hand_over(self, connection: Connection, site: int | None) -> Connection | None:
        """Hand a proven caller to its link. Returns the connection that is now of no use."""
        asked = handshake.challenge(os.urandom(NONCE_BYTES))
        answer = await self._challenge(connection, asked, site)
        handshake.verify(self.credentials, asked, answer)
        self.on_hello(answer.ends, site)
        require(site == self.sites.get(answer.caller), Offence.WRONG_SITE, "it speaks for another")
        if answer.ends not in self._acceptors:
            await connection.send(frame(handshake.farewell(self.credentials, asked, answer)))
        elif acceptor := self._acceptors[answer.ends]:
            superseded, acceptor.call = acceptor.call, (connection, asked, answer)
            acceptor.arrived.set()
            acceptor.on_call()
            return superseded[0] if superseded else None
        return connection

    async def _challenge(self, connection: Connection, asked: Challenge, site: int | None) -> Hello:
        """Note a caller of another version, if TLS has proved who it is."""
        if site is not None:
            self.hang_ups.pop(site, None)
        await connection.send(frame(asked))
        try:
            answer: Hello | Mismatch = await connection.receive(Hello | Mismatch)
        except Disconnected:
            if site is not None:
                self.hang_ups[site] = trio.current_time()
            raise
        if isinstance(answer, Hello):
            return answer
        with suppress(Disconnected):
            await connection.send(frame(handshake.OURS))
        mismatch = handshake.wrong_version(answer.version, answer.release)
        if site is not None:
            self.mismatches[site] = mismatch
        raise mismatch


async def _ask_release(connection: Connection) -> str | None:
    """Tell a listener of another version which release we are, and hear which it is."""
    with trio.move_on_after(MISMATCH_SECONDS), suppress(Disconnected, Violation):
        await connection.send(frame(handshake.OURS))
        theirs: Mismatch = await connection.receive(Mismatch)
        return theirs.release
    return None


@asynccontextmanager
async def _closing_on_error(connection: Connection) -> AsyncIterator[None]:
    try:
        yield
    except BaseException:
        await connection.close()
        raise
