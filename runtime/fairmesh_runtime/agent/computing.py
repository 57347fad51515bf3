"""Computations between rounds, during which links must stay alive."""

import math
import threading
import time
from collections.abc import Callable, Sequence

import trio

from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.program import Work
from fairmesh_runtime.transport.link import TICKS_OF_PATIENCE, Link

USERS_TURN_PATIENCES = 4  # How long users' code may compute between two rounds.
LONG_TURN_PATIENCES = 0.02


class HeartbeatThread:
    """Runs users' turns on Trio's own thread, and beats for the links if one turns out long.

    Most turns are so short that two switches of thread would double the cost of a round.
    """

    def __init__(
        self, links: Sequence[Link], patience: float, give_up: Callable[[LocalError], None]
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


class Computer:
    """One computation at a time, on a thread unless a pacemaker makes that needless."""

    def __init__(self, patience: float) -> None:
        self.pacemaker: HeartbeatThread | None = None
        self._patience = patience
        self._one_at_a_time = trio.Lock()
        self._wary_until = 0.0  # Turns that have been long would starve the other tasks.

    async def __call__(self, work: Work) -> None:
        started, pacemaker = time.monotonic(), self.pacemaker
        likely_brief = (
            work.overdue and started > self._wary_until and not self._one_at_a_time.locked()
        )
        if likely_brief and pacemaker and pacemaker.ready:
            pacemaker.run(work)
        else:
            async with self._one_at_a_time:
                started = time.monotonic()
                await self._on_thread(work)
        if (ended := time.monotonic()) > started + LONG_TURN_PATIENCES * self._patience:
            self._wary_until = ended + self._patience

    async def _on_thread(self, work: Work) -> None:
        seconds = USERS_TURN_PATIENCES * self._patience if work.overdue else math.inf
        with trio.move_on_after(seconds) as turn:
            # Abandoned on cancellation: the process ends then, and a solve can take minutes.
            await trio.to_thread.run_sync(work.task, abandon_on_cancel=True)
        if work.overdue and turn.cancelled_caught:
            raise work.overdue()
