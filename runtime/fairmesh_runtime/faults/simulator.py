"""The production runtime on memory streams and a mock clock, where one seed fixes everything."""

import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from random import Random

import trio
import trio.testing

from fairmesh_protocol.handshake import NONCE_BYTES, SECRET_BYTES, Credentials
from fairmesh_protocol.program import Work
from fairmesh_runtime.transport.connection import Gone
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.network import Address, Listener

LATENCY_MAX = 0.002  # Of the patience, as are the next two.
COMPUTING_MAX = 0.01
LONG_SOLVE = 3  # Now and then, to show that a slow block is not taken for dead.


class Hung(Exception):
    """Some block was still waiting when the time ran out."""


class _Stream(trio.abc.Stream):
    """One end of a connection that delivers late and in pieces."""

    other: "_Stream"

    def __init__(self, network: "MemoryNetwork") -> None:
        self._network, self._arrived, self._closed = network, bytearray(), False
        self._reader = trio.lowlevel.ParkingLot()

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        await trio.sleep(self._network.random.random() * self._network.latency_max)
        if self._closed or self.other._closed:
            raise trio.ClosedResourceError if self._closed else trio.BrokenResourceError
        self.other._arrived += data
        self.other._reader.unpark()

    async def receive_some(self, max_bytes: int | None = None) -> bytes | bytearray:
        """Trio's own memory streams yield at every call, which would double a sweep's time."""
        await trio.lowlevel.checkpoint_if_cancelled()
        while not (self._arrived or self._closed or self.other._closed):
            await self._reader.park()
        if self._closed:
            raise trio.ClosedResourceError
        random = self._network.random
        piece = self._arrived[: random.randint(1, 9) if random.random() < 0.2 else None]
        del self._arrived[: len(piece)]
        return piece

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.checkpoint()

    async def aclose(self) -> None:
        self._closed = True
        self._reader.unpark()
        self.other._reader.unpark()
        await trio.lowlevel.checkpoint()


class _Listener(trio.abc.Listener[trio.abc.Stream]):
    def __init__(self) -> None:
        self.calls, self._backlog = trio.open_memory_channel[trio.abc.Stream](math.inf)

    async def accept(self) -> trio.abc.Stream:
        return await self._backlog.receive()

    async def aclose(self) -> None:
        self._backlog.close()


class MemoryNetwork:
    def __init__(self, random: Random, latency_max: float) -> None:
        self.random, self.latency_max = random, latency_max
        self._listeners: list[_Listener] = []

    async def listen(self, address: Address, port_count: int) -> tuple[Listener, Address]:
        self._listeners.append(_Listener())
        return self._listeners[-1], Address(address.host, len(self._listeners) - 1)

    async def connect(self, address: Address, site: int | None) -> trio.abc.Stream:
        ours, theirs = _Stream(self), _Stream(self)
        ours.other, theirs.other = theirs, ours
        try:
            await self._listeners[address.port].calls.send(theirs)
        except trio.BrokenResourceError:
            raise Gone("its process has ended") from None
        return ours

    async def identify(self, accepted: trio.abc.Stream) -> int | None:
        return None


class Simulation:
    def __init__(self, seed: int, patience: float) -> None:
        self._seed, self._patience = seed, patience
        self.random = Random(seed)
        self._network = MemoryNetwork(self.random, LATENCY_MAX * patience)
        self.has_long_solves = True

    def endpoint(self) -> Endpoint:
        return Endpoint(Credentials(bytes(NONCE_BYTES), bytes(SECRET_BYTES)), self._network)

    def listening(self, endpoint: Endpoint) -> AbstractAsyncContextManager[Address]:
        return endpoint.listening(Address("simulated", 0), self._patience)

    async def lag(self) -> None:
        """Often none, as when two messages arrive in one piece."""
        if (part := self.random.uniform(-1, 1)) > 0:
            await trio.sleep(part * self._network.latency_max)

    async def compute(self, work: Work) -> None:
        work.task()  # Not on a thread, whose wait the mock clock would take for idleness.
        slow = self.random.random() < 0.01 and self.has_long_solves
        await trio.sleep(
            self._patience * (LONG_SOLVE if slow else COMPUTING_MAX * self.random.random())
        )

    def run(self, main: Callable[[], Awaitable[None]], limit: float) -> None:
        """Raises Hung after `limit` simulated seconds."""

        async def in_time() -> bool:
            with trio.move_on_after(limit) as deadline:
                await main()
            return not deadline.cancelled_caught

        with _seeded_scheduler(self._seed):
            if not trio.run(in_time, clock=trio.testing.MockClock(autojump_threshold=0)):
                raise Hung(f"the run had not ended after {limit:g} simulated seconds")


@contextmanager
def _seeded_scheduler(seed: int) -> Iterator[None]:
    """Trio has no public switch for this. These names are the ones it keeps for Hypothesis."""
    scheduler = vars(trio._core._run)
    before = scheduler["_ALLOW_DETERMINISTIC_SCHEDULING"]
    scheduler["_ALLOW_DETERMINISTIC_SCHEDULING"] = True
    scheduler["_r"].seed(seed)
    try:
        yield
    finally:
        scheduler["_ALLOW_DETERMINISTIC_SCHEDULING"] = before
