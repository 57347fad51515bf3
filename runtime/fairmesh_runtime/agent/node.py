"""The task of one block in a run: it opens a link to each peer, plays once, and says goodbye."""

import math
from collections.abc import Mapping
from functools import partial

import trio

from fairmesh_protocol.errors import Offence, Violation
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.messages import Round
from fairmesh_protocol.rounds import Outcome, Participant
from fairmesh_runtime.agent.player import Compute, Player
from fairmesh_runtime.transport.connection import Gone
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.link import Link, Opening, watch
from fairmesh_runtime.transport.network import Address

Addresses = Mapping[int, Address | None]  # None for a peer that died before it could listen.


class Node(Player):
    """Of two peers, the one with the lower id calls, and calls again when a connection breaks."""

    def __init__(self, participant: Participant, endpoint: Endpoint, patience: float) -> None:
        super().__init__()
        self.participant = participant
        self.meet_by = -math.inf  # Until this time, a peer that is unmet may be yet to start.
        self._endpoint, self._patience = endpoint, patience
        self._id = participant.block.id
        self._busy_opening = endpoint.busy_opening()
        self._calls_ceased = trio.Event()
        for peer in participant.block.peers:
            link = self.links[peer] = Link(Round, partial(self._deliver, peer), resumable=True)
            on_call = link.drop_connection if peer < self._id else None
            endpoint.open_line(Ends(peer, self._id), on_call)

    @property
    def running(self) -> bool:
        return not all(link.ended for link in self.links.values())

    async def run(self, addresses: Addresses, compute: Compute) -> Outcome | None:
        async with trio.open_nursery() as watchdog:
            watchdog.start_soon(watch, self.links.values(), self._patience, self._unmet_are_excused)
            async with trio.open_nursery() as nursery:
                for peer in self.links:
                    nursery.start_soon(self._carry, peer, addresses[peer])
                await self._play(compute)
                for link in self.links.values():
                    link.finish()
            watchdog.cancel_scope.cancel()
        return self.participant.outcome()

    def _unmet_are_excused(self) -> bool:
        if not (busy := self._busy_opening()):
            self._calls_ceased.set()
        return busy or trio.current_time() < self.meet_by

    async def _carry(self, peer: int, address: Address | None) -> None:
        try:
            failure = await self.links[peer].run(partial(self._connect, peer, address))
        finally:
            await self._endpoint.close_line(Ends(peer, self._id))
        if failure is None and not self.participant.has_heard_all(peer):
            failure = Violation(Offence.SKIPPED, "it said goodbye before the last round")
        if failure:
            self.participant.lose(peer, failure)
        self._wake_if_ready()

    async def _connect(self, peer: int, address: Address | None, received: int) -> Opening:
        if address is None:
            raise Gone("it never started")
        if peer > self._id:
            opening = await self._endpoint.dial(address, Ends(self._id, peer), received)
        else:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._ask_after, peer, address)
                opening = await self._endpoint.accept(Ends(peer, self._id), received)
                nursery.cancel_scope.cancel()
        return Opening(self._tapped(peer, opening.connection), opening.received)

    async def _ask_after(self, peer: int, address: Address) -> None:
        """A live peer hangs up and calls us. This tells a dead one apart without the long wait."""
        if not self.links[peer].met:
            await self._calls_ceased.wait()
        try:
            opening = await self._endpoint.dial(address, Ends(self._id, peer), 0)
        except (Gone, Violation) as failure:
            self.links[peer].abort(failure)
        else:
            await opening.connection.close()

    def _deliver(self, peer: int, message: Round) -> None:
        self.participant.receive(peer, message)
        self._wake_if_ready()
