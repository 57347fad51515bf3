"""Carrying a participant's rounds over a link to each peer."""

import time
from collections.abc import Awaitable, Callable

import trio

from fairmesh_protocol.program import Publish, Work
from fairmesh_protocol.rounds import Participant, Send
from fairmesh_runtime.transport.connection import Frames, Gone
from fairmesh_runtime.transport.link import Link
from fairmesh_runtime.transport.poller import Poller

SLICE_SECONDS = 0.05  # How long a player may keep other tasks from running.

Compute = Callable[[Work], Awaitable[None]]


class Player:
    participant: Participant

    def __init__(self) -> None:
        self.links: dict[int, Link] = {}
        self.work_done = 1.0  # How far the present computation has come, if there is one.
        self.alone = False  # Whether no other player shares the process.
        self._waiting = trio.lowlevel.ParkingLot()
        self._slice_ends = 0.0

    @property
    def _interrupted(self) -> bool:
        """A hook for subclasses, like the four below."""
        return False

    async def _before_sending(self) -> None:
        pass

    async def _before_granting(self) -> None:
        pass

    def _after_step(self) -> None:
        pass

    def _tapped(self, peer: int, connection: Frames) -> Frames:
        return connection

    async def _play(self, compute: Compute) -> bool:
        """Returns whether it came to the end."""
        participant = self.participant
        while not self._interrupted:
            step = participant.advance()
            self._after_step()
            for peer, loss in participant.losses.items():
                if loss.offence:
                    self.links[peer].abort(Gone(loss.reason))
            if isinstance(step, Send):
                await self._before_sending()
                self._send(step)
            elif isinstance(step, Work):
                self.work_done = step.fraction_done
                await compute(step)
                self.work_done = 1.0
            elif isinstance(step, Publish):
                await self._before_granting()
                continue
            else:
                return True
            if not self._may_go_on():
                await self._waiting.park()
            elif time.monotonic() < self._slice_ends and (self.alone or isinstance(step, Work)):
                continue
            else:
                await trio.lowlevel.checkpoint()
            self._slice_ends = time.monotonic() + SLICE_SECONDS
        return False

    def _may_go_on(self) -> bool:
        return self.participant.ready or self._interrupted

    def _send(self, step: Send) -> None:
        if self._interrupted:  # A link may have been replaced since the round began.
            return
        for peer, framed in step.frames.items():
            self.links[peer].send(framed)
        if self.alone and not self._may_go_on() and Link.all_polled(self.links.values()):
            # Wait for the round outside Trio, whose wake-ups would cost more than the round does.
            Poller.current().read_until(self._may_go_on, self._slice_ends)

    def _wake_if_ready(self) -> None:
        if self._waiting and self._may_go_on():
            self._waiting.unpark()
