"""Computations between rounds, during which links must stay alive."""

import math
import time

import trio

from fairmesh_protocol.program import Work
from fairmesh_runtime.transport.heartbeat import USERS_TURN_PATIENCES, HeartbeatThread

LONG_TURN_PATIENCES = 0.02


class Computer:
    """One computation at a time, on a thread unless a heartbeat thread makes that needless."""

    def __init__(self, patience: float) -> None:
        self.heartbeats: HeartbeatThread | None = None
        self._patience = patience
        self._one_at_a_time = trio.Lock()
        self._wary_until = 0.0  # Turns that have been long would starve the other tasks.

    async def __call__(self, work: Work) -> None:
        started, heartbeats = time.monotonic(), self.heartbeats
        likely_brief = (
            work.overdue and started > self._wary_until and not self._one_at_a_time.locked()
        )
        if likely_brief and heartbeats and heartbeats.ready:
            heartbeats.run(work)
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
