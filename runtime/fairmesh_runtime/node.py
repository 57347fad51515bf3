"""The task of one block: it carries its participant's rounds over a link to each peer."""

import math
import time
from collections.abc import Awaitable, Callable, Mapping
from functools import partial

import trio

from fairmesh_protocol.errors import Offence, Violation
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.messages import Round
from fairmesh_protocol.program import Work
from fairmesh_protocol.rounds import Outcome, Participant, Send
from fairmesh_runtime.connection import Frames, Gone
from fairmesh_runtime.link import Link, Opening, watch
from fairmesh_runtime.network import Address
from fairmesh_runtime.poller import Poller
from fairmesh_runtime.switchboard import Switchboard

SLICE_SECONDS = 0.05  # How long a node may keep other tasks from running.

Compute = Callable[[Work], Awaitable[None]]
Addresses = Mapping[int, Address | None]  # None for a peer that died before it could listen.


class Node:
    """Of two peers, the one with the lower id calls, and calls again when a connection breaks."""

    def __init__(self, participant: Participant, switchboard: Switchboard, patience: float) -> None:
        self.participant = participant
        self.work_done = 1.0  # How far the present computation has come, if there is one.
        self.meet_by = -math.inf  # Until this time, a peer that is unmet may be yet to start.
        self._switchboard, self._patience = switchboard, patience
        self._id = participant.block.id
        self.alone = False  # Whether no other node shares the process.
        self._round_heard = trio.lowlevel.ParkingLot()
        self._slice_ends = 0.0
        self._busy_opening = switchboard.busy_opening()
        self._calls_ceased = trio.Event()
        self.links: dict[int, Link] = {}
        for peer in participant.block.peers:
            link = self.links[peer] = Link(Round, partial(self._deliver, peer), resumable=True)
            on_call = link.drop_connection if peer < self._id else None
            switchboard.open_line(Ends(peer, self._id), on_call)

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

    async def _before_sending(self) -> None:
        """A hook for subclasses, like the two below."""

    def _after_step(self) -> None:
        pass

    def _tapped(self, peer: int, connection: Frames) -> Frames:
        return connection

    def _unmet_are_excused(self) -> bool:
        if not (busy := self._busy_opening()):
            self._calls_ceased.set()
        return busy or trio.current_time() < self.meet_by

    async def _play(self, compute: Compute) -> None:
        participant = self.participant
        while True:
            step = participant.advance()
            self._after_step()
            for peer, loss in participant.losses.items():
                self.links[peer].abort(Gone(loss.reason))
            if isinstance(step, Send):
                await self._before_sending()
                for peer, framed in step.frames.items():
                    self.links[peer].send(framed)
                if self.alone:
                    self._linger()
            elif isinstance(step, Work):
                self.work_done = step.fraction_done
                await compute(step)
                self.work_done = 1.0
            else:
                return
            if not participant.ready:
                await self._round_heard.park()
            elif time.monotonic() >= self._slice_ends or not (self.alone or isinstance(step, Work)):
                await trio.lowlevel.checkpoint()
            else:
                continue
            self._slice_ends = time.monotonic() + SLICE_SECONDS

    def _linger(self) -> None:
        """Wait for the round outside Trio, whose wake-ups would cost more than the round does."""
        if all(link.polled for link in self.links.values()):
            poller = Poller.current()
            while not self.participant.ready and (left := self._slice_ends - time.monotonic()) > 0:
                poller.poll(left)

    async def _carry(self, peer: int, address: Address | None) -> None:
        try:
            failure = await self.links[peer].run(partial(self._connect, peer, address))
        finally:
            await self._switchboard.close_line(Ends(peer, self._id))
        if failure is None and not self.participant.has_heard_all(peer):
            failure = Violation(Offence.SKIPPED, "it said goodbye before the last round")
        if failure:
            self.participant.lose(peer, failure)
        self._wake_if_ready()

    async def _connect(self, peer: int, address: Address | None, received: int) -> Opening:
        if address is None:
            raise Gone("it never started")
        if peer > self._id:
            opening = await self._switchboard.dial(address, Ends(self._id, peer), received)
        else:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._ask_after, peer, address)
                opening = await self._switchboard.accept(Ends(peer, self._id), received)
                nursery.cancel_scope.cancel()
        return Opening(self._tapped(peer, opening.connection), opening.received)

    async def _ask_after(self, peer: int, address: Address) -> None:
        """A live peer hangs up and calls us. This tells a dead one apart without the long wait."""
        if not self.links[peer].met:
            await self._calls_ceased.wait()
        try:
            opening = await self._switchboard.dial(address, Ends(self._id, peer), 0)
        except (Gone, Violation) as failure:
            self.links[peer].abort(failure)
        else:
            await opening.connection.close()

    def _deliver(self, peer: int, message: Round) -> None:
        self.participant.receive(peer, message)
        self._wake_if_ready()

    def _wake_if_ready(self) -> None:
        if self._round_heard and self.participant.ready:
            self._round_heard.unpark()
