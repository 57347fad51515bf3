"""Playing rounds over a block's links, for a run or for one epoch of a service."""

from collections.abc import Mapping

import trio

from fairmesh_protocol.program import Publish, Work
from fairmesh_protocol.rounds import Participant, Send
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.transport.connection import Gone
from fairmesh_runtime.transport.link import Link
from fairmesh_runtime.transport.poller import Poller

SLICE_SECONDS = 0.05  # How long a player may keep other tasks from running.


class Player:
    """It carries out a participant's steps. Runs and services each fill in the methods below."""

    def __init__(
        self, participant: Participant, links: Mapping[int, Link], environment: Environment
    ) -> None:
        self.participant, self._links, self._environment = participant, links, environment
        self.work_done = 1.0  # How far the present computation has come, if there is one.
        self._waiting, self._slice_ends = trio.lowlevel.ParkingLot(), 0.0

    async def play(self) -> bool:
        """Returns whether it came to the end, and was not overtaken."""
        now = trio.lowlevel.current_clock().current_time
        # An epoch outlasts a peer that leaves. If it comes back, its new link is not for this one.
        links = dict(self._links)
        while not self._overtaken():
            step = self._advance()
            for peer, loss in self.participant.losses.items():
                if loss.offence and peer in links:
                    links[peer].abort(Gone(loss.reason))
            if isinstance(step, Send):
                await self._before_sending()
                self._send(step, links)
            elif isinstance(step, Work):
                self.work_done = step.fraction_done
                await self._environment.compute(step)
                self.work_done = 1.0
            elif isinstance(step, Publish):
                await self._publish()
            else:
                return True
            if not self._may_go_on():
                await self._waiting.park()
            elif (self._alone() or not isinstance(step, Send)) and now() < self._slice_ends:
                continue
            else:
                await trio.lowlevel.checkpoint()
            self._slice_ends = now() + SLICE_SECONDS
        return False

    def wake(self) -> None:
        if self._waiting and self._may_go_on():
            self._waiting.unpark()

    def _advance(self) -> Send | Work | Publish | None:
        raise NotImplementedError

    async def _before_sending(self) -> None:
        """Grants must be in the journal by the end of this."""
        raise NotImplementedError

    async def _publish(self) -> None:
        """Returns once the values are in force."""
        raise NotImplementedError

    def _overtaken(self) -> bool:
        return False

    def _alone(self) -> bool:
        """Whether no other task of the process is waiting for its turn."""
        return self._environment.alone

    def _may_go_on(self) -> bool:
        return self.participant.ready or self._overtaken()

    def _send(self, step: Send, links: Mapping[int, Link]) -> None:
        if self._overtaken():  # Another epoch may have begun on these links.
            return
        for peer, framed in step.frames.items():
            if link := links.get(peer):
                link.send(framed)
        if self._alone() and not self._may_go_on() and Link.all_polled(self._links.values()):
            # Wait for the round outside Trio, whose wake-ups would cost more than the round does.
            seconds = self._slice_ends - trio.current_time()
            Poller.current().read_until(lambda: self._may_go_on() or not self._alone(), seconds)
