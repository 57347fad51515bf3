"""Heartbeats: sending them on idle links, and giving up on links that stay silent."""

import threading
import time
from collections.abc import Callable, Collection

import trio

from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.program import Work
from fairmesh_runtime.transport.link import TICKS_OF_PATIENCE, Connect, Failure, Link

USERS_TURN_PATIENCES = 4  # How long users' code may compute between two rounds.


async def keep_alive(
    links: Collection[Link], patience: float, may_be_starting: Callable[[], bool] = bool
) -> None:
    """Each tick sends a heartbeat if a link is idle, and ends it after `patience` of silence.

    Links that have never had a connection are left alone while their peers may be starting.
    """
    while True:
        await trio.sleep(patience / TICKS_OF_PATIENCE)
        lenient = may_be_starting()
        for link in links:
            if link.met or (link.expected and not lenient):
                link.tick()


async def run_with_heartbeats(link: Link, connect: Connect, patience: float) -> Failure | None:
    """For a link that is by itself. Returns what broke it, if anything."""
    async with trio.open_nursery() as nursery:
        nursery.start_soon(keep_alive, [link], patience)
        failure = await link.run(connect)
        nursery.cancel_scope.cancel()
    return failure


class HeartbeatThread:
    """Runs users' code on Trio's own thread, and sends the heartbeats if a turn is long.

    Most turns are so short that two switches of thread would double the cost of a round.
    """

    def __init__(
        self, links: Collection[Link], patience: float, give_up: Callable[[LocalError], None]
    ) -> None:
        self._links, self._patience, self._give_up = links, patience, give_up
        self._turn: tuple[Work, float] | None = None  # With the time of its start.
        self._idle_links = threading.Lock()  # Free only during a turn, when Trio cannot use them.
        self._idle_links.acquire()
        self._thread = threading.Thread(target=self._beat, daemon=True)

    @property
    def ready(self) -> bool:
        return Link.all_polled(self._links)

    def run(self, work: Work) -> None:
        if self._thread.ident is None:
            self._thread.start()
        self._turn = work, time.monotonic()
        self._idle_links.release()
        try:
            work.task()
        finally:
            self._idle_links.acquire()

    def _beat(self) -> None:
        while True:
            time.sleep(self._patience / TICKS_OF_PATIENCE)
            if self._idle_links.acquire(blocking=False):
                assert self._turn is not None
                work, started = self._turn
                deadline = started + USERS_TURN_PATIENCES * self._patience
                if work.overdue and time.monotonic() > deadline:
                    return self._give_up(work.overdue())
                for link in self._links:
                    link.send_aside()
                self._idle_links.release()
