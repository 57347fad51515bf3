"""The task of one block: it carries its participant's rounds over a link to each peer."""

from collections.abc import Awaitable, Callable
from functools import partial

import trio

from fairmesh_protocol.messages import Round
from fairmesh_protocol.program import Work
from fairmesh_protocol.rounds import Outcome, Participant
from fairmesh_runtime.connection import Connection, Disconnected
from fairmesh_runtime.link import Link, watch

Connect = Callable[[int], Awaitable[Connection]]
Compute = Callable[[Work], Awaitable[None]]


class Node:
    def __init__(self, participant: Participant) -> None:
        self.participant = participant
        self.work_done = 1.0  # How far the present computation has come, if there is one.
        self._links = {
            peer: Link(Round, partial(self._deliver, peer)) for peer in participant.block.peers
        }
        self._round_heard = trio.Event()

    async def run(self, connect: Connect, compute: Compute, patience: float) -> Outcome:
        async with trio.open_nursery() as watchdog:
            watchdog.start_soon(watch, self._links.values(), patience)
            async with trio.open_nursery() as nursery:
                for peer in self._links:
                    nursery.start_soon(self._carry, peer, partial(connect, peer))
                outcome = await self._play(compute)
                for link in self._links.values():
                    link.finish()
            watchdog.cancel_scope.cancel()
        return outcome

    async def _play(self, compute: Compute) -> Outcome:
        participant = self.participant
        while True:
            step = participant.advance()
            for peer, loss in participant.losses.items():
                self._links[peer].abort(Disconnected(loss.reason))
            if isinstance(step, Outcome):
                return step
            if isinstance(step, Work):
                self.work_done = step.fraction_done
                await compute(step)
                self.work_done = 1.0
                continue
            for peer, framed in step.frames.items():
                self._links[peer].send(framed)
            self._round_heard = trio.Event()
            self._wake_if_ready()
            await self._round_heard.wait()

    async def _carry(self, peer: int, connect: Callable[[], Awaitable[Connection]]) -> None:
        failure = await self._links[peer].run(connect)
        self.participant.lose(peer, failure or Disconnected("it left before the last round"))
        self._wake_if_ready()

    def _deliver(self, peer: int, message: Round) -> None:
        self.participant.receive(peer, message)
        self._wake_if_ready()

    def _wake_if_ready(self) -> None:
        if self.participant.ready:
            self._round_heard.set()
