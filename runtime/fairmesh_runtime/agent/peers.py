"""A block's links to its peers. Of two peers, the one with the lower id calls.

In a run, a link resumes after a broken connection, and is lost for good if it cannot. In a service,
a broken link is replaced by a new one, since a new epoch needs no agreement on the past.
"""

import math
from collections.abc import AsyncIterator, Awaitable, Callable, Collection
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

import trio

from fairmesh_protocol.errors import Violation
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.messages import Decline, Epoch, Round
from fairmesh_protocol.program import Algorithm, Work
from fairmesh_runtime.faults.injector import FaultInjector
from fairmesh_runtime.transport.backoff import Backoff
from fairmesh_runtime.transport.connection import Gone
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.heartbeat import keep_alive
from fairmesh_runtime.transport.link import Link, Opening
from fairmesh_runtime.transport.network import Address

# Each loss and return of a link costs an epoch, so a link that keeps failing is tried less often.
RELINK_PATIENCES = (0.005, 0.5)
UNAWARE_PATIENCES = (0.0005, 0.1)
# When a service stops, its workers end one by one. That must not change the values of the last.
STOP_SECONDS = 0.2


@dataclass
class Environment:
    """What the agent loops of one process share."""

    endpoint: Endpoint
    algorithm: Algorithm
    patience: float
    compute: Callable[[Work], Awaitable[None]]
    addresses: dict[int, Address | None] = field(default_factory=dict)  # None if a peer is down.
    serving: bool = False
    alone: bool = False  # Whether there is only one loop, which then need not take turns.
    meet_by: float = -math.inf  # Until then, a peer that has not connected may be yet to start.
    external_links: set[Link] = field(default_factory=set)  # To other processes.


class Owner(Protocol):
    """The block whose links they are."""

    id: int
    absent: set[int]  # Peers whose links have failed, and may come back.

    @property
    def peer_ids(self) -> Collection[int]: ...

    def gain(self, peer: int) -> None:
        """A connection to the peer has opened."""

    def lose(self, peer: int, cause: Exception | None) -> None:
        """The link to the peer has ended, with no cause if it said goodbye."""

    def receive(self, peer: int, message: Epoch | Decline | Round) -> bool:
        """Returns whether there may now be something to do."""


class Peers:
    def __init__(
        self,
        owner: Owner,
        environment: Environment,
        injector: FaultInjector | None,
        on_news: Callable[[], None],
    ) -> None:
        self._owner, self._environment, self._injector = owner, environment, injector
        self._id, self._endpoint = owner.id, environment.endpoint
        self._on_news = on_news
        self.links: dict[int, Link] = {}
        self._tasks: dict[int, trio.CancelScope] = {}  # The one that keeps each link.
        self._busy_opening = self._endpoint.busy_opening()
        self._probes = trio.lowlevel.ParkingLot()  # They wait for a tick in which no link opened.
        self._unaddressed = trio.lowlevel.ParkingLot()
        self._ended = trio.Semaphore(0)  # Counts the links of a run that have ended.

    @asynccontextmanager
    async def accepting(self) -> AsyncIterator[None]:
        """Peers may call for as long as this lasts, and are told that we are gone afterwards."""
        self.accept_new()
        try:
            async with trio.open_nursery() as nursery:
                patience = self._environment.patience
                nursery.start_soon(keep_alive, self.links.values(), patience, self._may_be_starting)
                yield
                nursery.cancel_scope.cancel()
        finally:
            with trio.CancelScope(shield=True):
                for peer in {*self.links, *self._owner.peer_ids}:
                    await self._endpoint.refuse_calls(Ends(peer, self._id))

    def accept_new(self) -> None:
        """Hold the calls of new peers, who may `connect` before we do."""
        for peer in self._owner.peer_ids:
            if peer < self._id and peer not in self.links:
                self._endpoint.accept_calls(Ends(peer, self._id), partial(self._on_call, peer))
            elif not self._environment.serving:
                self._endpoint.accept_calls(Ends(peer, self._id), None)

    def connect(self, tasks: trio.Nursery) -> None:
        """Have a link to each of the block's present peers, and to no other."""
        peers = sorted(self._owner.peer_ids)
        for peer in self.links.keys() - peers:
            self._tasks.pop(peer).cancel()
            del self.links[peer]
        for peer in peers:
            if peer not in self.links:
                self._tasks[peer] = trio.CancelScope()
                tasks.start_soon(self._keep, peer, self._new_link(peer), self._tasks[peer])

    def note_addresses(self, ended: set[int]) -> None:
        """There are new ones. The peers that have `ended` are down, or are at another address."""
        for peer in self.links.keys() & ended:
            self.links[peer].abort(Gone("it has ended"))
        self._unaddressed.unpark_all()

    async def say_goodbye(self) -> None:
        """Returns once every link has ended."""
        for link in self.links.values():
            link.finish()
        for _ in self.links:
            await self._ended.acquire()

    def _new_link(self, peer: int) -> Link:
        environment, deliver = self._environment, partial(self._deliver, peer)
        serving, address = environment.serving, environment.addresses.get(peer)
        link = Link(Epoch | Decline | Round if serving else Round, deliver, resumable=not serving)
        self.links[peer] = link
        if serving:
            if address is None and peer in environment.addresses:  # Or it is yet to start.
                self._owner.lose(peer, None)
                self._on_news()
        elif address is None:
            link.abort(Gone("it never started"))
        elif address != self._endpoint.address:
            environment.external_links.add(link)
        link.expected = peer not in self._owner.absent
        return link

    async def _keep(self, peer: int, link: Link, scope: trio.CancelScope) -> None:
        environment = self._environment
        backoff = Backoff(environment.patience, *RELINK_PATIENCES)
        with scope:
            while True:
                failure = await link.run(partial(self._open, peer))
                if environment.serving:
                    await trio.sleep(min(STOP_SECONDS, environment.patience / 50))
                self._owner.lose(peer, failure)
                self._on_news()
                if not environment.serving:
                    break
                await trio.sleep(backoff.next_pause() if peer > self._id else 0)
                link = self._new_link(peer)
        if not environment.serving or peer not in self._owner.peer_ids:
            await self._endpoint.refuse_calls(Ends(peer, self._id))
        if not environment.serving:
            self._ended.release()

    async def _open(self, peer: int, received: int) -> Opening:
        if self._injector:
            await self._injector.wait_for_path(peer)
        connect = self._accept if peer < self._id else self._dial
        connection, received = await connect(peer, received)
        self._owner.gain(peer)
        self._on_news()
        return Opening(
            self._injector.wrap(peer, connection) if self._injector else connection, received
        )

    async def _dial(self, peer: int, received: int) -> Opening:
        environment, ends = self._environment, Ends(self._id, peer)
        backoff = Backoff(environment.patience, *UNAWARE_PATIENCES)
        while True:
            if (address := environment.addresses.get(peer)) is None:
                await self._unaddressed.park()
            elif not environment.serving:
                return await self._endpoint.dial(address, ends, received)
            else:
                # No one else keeps a deadline for a link that a service has lost already. And a
                # new peer turns us away until it has been told of us.
                with trio.move_on_after(environment.patience), suppress(Gone):
                    return await self._endpoint.dial(address, ends, received)
                await trio.sleep(backoff.next_pause())

    async def _accept(self, peer: int, received: int) -> Opening:
        async with trio.open_nursery() as nursery:
            if not self._environment.serving and (address := self._environment.addresses[peer]):
                nursery.start_soon(self._probe, peer, address)
            opening = await self._endpoint.accept(Ends(peer, self._id), received)
            nursery.cancel_scope.cancel()
        return opening

    async def _probe(self, peer: int, address: Address) -> None:
        """A live peer hangs up and calls us. This tells a dead one apart without the long wait.

        Peers that have yet to call may just be short of CPU, which eager probes would use up.
        """
        wait_turn = None if self.links[peer].met else self._probes.park
        try:
            opening = await self._endpoint.dial(address, Ends(self._id, peer), 0, wait_turn)
        except (Gone, Violation) as failure:
            self.links[peer].abort(failure)
        else:
            await opening.connection.close()

    def _on_call(self, peer: int) -> None:
        if link := self.links.get(peer):
            link.drop_connection()

    def _may_be_starting(self) -> bool:
        if not (busy := self._busy_opening()):
            self._probes.unpark_all()
        return busy or trio.current_time() < self._environment.meet_by

    def _deliver(self, peer: int, message: Epoch | Decline | Round) -> None:
        if self._owner.receive(peer, message):
            self._on_news()
