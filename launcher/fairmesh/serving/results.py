"""Announcing a service's results, and telling whether a revision has settled."""

import math
from collections import deque
from functools import partial

import trio
from msgspec.structs import replace

from fairmesh.errors import service_log
from fairmesh.result import Result
from fairmesh.serving.board import Board
from fairmesh.serving.brief import Brief
from fairmesh.serving.callbacks import Callbacks
from fairmesh.serving.patches import Revision
from fairmesh_runtime.agent.callbacks import STUCK_SECONDS

GOOD_ENOUGH = 0.99  # Of the bound.
BACKLOG_MAX = 8  # Results that wait for a slow reader. Beyond that it misses the oldest.


class Herald:
    def __init__(self, board: Board, brief: Brief, callbacks: Callbacks) -> None:
        self._board, self._brief, self._callbacks = board, brief, callbacks
        self._announced: tuple[object, ...] = ()
        self._backlog: deque[tuple[Result, Revision]] = deque(maxlen=BACKLOG_MAX)
        self._queued, self._read = trio.Event(), trio.Event()
        self._read.set()
        self.idle = False  # Whether the agents have done all that they can.

    async def run(self) -> None:
        """Apart from the deliveries, which a reader that stalls must not hold up."""
        async with trio.open_nursery() as nursery:
            while True:
                await self._queued.wait()
                while self._backlog:
                    alarm = trio.CancelScope()
                    nursery.start_soon(self._warn_of_stall, alarm)
                    await self._brief.aside(
                        partial(self._brief.on_result, *self._backlog.popleft())
                    )
                    alarm.cancel()
                self._queued = trio.Event()
                self._read.set()

    async def review(self, revision: Revision) -> bool:
        """Announce any news. Returns whether a warm epoch fell short of the bound."""
        board, instance, stuck = self._board, revision.instance, self._callbacks.stuck
        self.idle = board.calm
        settled = self.idle and not self._callbacks.awaited
        # While agents are at work, only a new revision, a death, a return or a hang is news.
        unsettled = (revision.number, stuck, *board.down, None)
        news = (revision.number, stuck, board.changes) if settled else unsettled
        if news == self._announced:
            return False
        answer = board.answer(instance, revision.number, settled, stuck)
        answer.facts["faults"] = self._brief.describe_faults(board.effects)
        improvable = settled and board.warm
        conclude = partial(board.conclude, instance, answer, board.duals(), self._brief.exact)
        if not (result := await self._brief.aside(conclude)):
            return False
        if short := improvable and result.omega < GOOD_ENOUGH * (result.upper_bound or math.inf):
            result, news, self.idle = replace(result, settled=False), unsettled, False
        self._announced = news
        self._backlog.append((result, revision))
        self._queued.set()
        if self._read.is_set():  # A reader that keeps up sees each result before what follows it.
            self._read = trio.Event()
            with trio.move_on_after(STUCK_SECONDS):
                await self._read.wait()
        return short

    async def _warn_of_stall(self, alarm: trio.CancelScope) -> None:
        with alarm:
            await trio.sleep(self._brief.patience)
            service_log.warning("results are not being read. Patches still take effect.")
