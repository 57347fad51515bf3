"""The launcher's end of the link to a site manager."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import trio

from fairmesh_protocol.errors import Offence, Violation
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.wire import frame
from fairmesh_runtime.processes.control import (
    LAUNCHER,
    Arrived,
    Command,
    Exited,
    Probe,
    Probed,
    site_manager_id,
)
from fairmesh_runtime.transport.connection import Gone
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.heartbeat import keep_alive
from fairmesh_runtime.transport.link import Link
from fairmesh_runtime.transport.network import Address

EXITS_MAX = 2**16  # Reports of exits that may wait to be read.


class SiteClient:
    """Offers `command` and `next_exit` as a SpawnerClient does, for a spawner on another site."""

    def __init__(self, site: int, endpoint: Endpoint, patience: float) -> None:
        self.arrival: Arrived | None = None
        self.arrived, self.ended = trio.Event(), trio.Event()
        self.loss: str | None = None  # Why the link ended.
        self._endpoint, self._patience = endpoint, patience
        self._ends = Ends(site_manager_id(site), LAUNCHER)
        self._link = Link(Arrived | Exited | Probed, self._on_message)
        self._exits_in, self._exits = trio.open_memory_channel[Any](EXITS_MAX)
        self._answers_in, self._answers = trio.open_memory_channel[Any](1)
        endpoint.sites[self._ends.caller] = site
        endpoint.accept_calls(self._ends, lambda: None)

    async def attend(self) -> None:
        with self._exits_in, self._answers_in:
            async with trio.open_nursery() as nursery:
                # Until it calls, whoever started it keeps the deadline.
                nursery.start_soon(keep_alive, [self._link], self._patience, lambda: True)
                self.loss = str(await self._link.run(partial(self._endpoint.accept, self._ends)))
                nursery.cancel_scope.cancel()
        self.ended.set()

    async def give_up(self) -> None:
        self._link.abort(Gone("it could not be started"))
        await self.ended.wait()

    async def command(self, message: Command) -> None:
        await self._link.send_in_turn(frame(message))

    async def next_exit(self) -> Exited | None:
        """None means that the site is lost."""
        return await anext(self._exits, None)

    async def probe(self, peers: Sequence[tuple[int, Address]]) -> list[tuple[int, Address, str]]:
        """Which of these sites' addresses this site cannot reach, and why."""
        await self._link.send_in_turn(frame(Probe(list(peers))))
        answer: Probed = await anext(self._answers, Probed([]))
        return [failure for failure in answer.closed if failure[:2] in peers]

    def _on_message(self, message: Arrived | Exited | Probed) -> None:
        if isinstance(message, Arrived):
            self.arrival = message
            self.arrived.set()
            return
        try:
            channel = self._exits_in if isinstance(message, Exited) else self._answers_in
            channel.send_nowait(message)
        except trio.WouldBlock:
            raise Violation(Offence.REPEATED, "reports that no one asked for") from None
