"""Handing results to their reader, which may stall, and must not hold the patches up."""

from collections import deque
from collections.abc import Callable
from functools import partial

import trio

from fairmesh.errors import service_log
from fairmesh.result import Result
from fairmesh.serving.patches import Revision
from fairmesh_runtime.agent.callbacks import STUCK_SECONDS, Offload

BACKLOG_MAX = 8  # Beyond this, a slow reader misses the oldest.


class Outbox:
    def __init__(
        self, on_result: Callable[[Result, Revision], None], offload: Offload, patience: float
    ) -> None:
        self._on_result, self._offload, self._patience = on_result, offload, patience
        self._backlog: deque[tuple[Result, Revision]] = deque(maxlen=BACKLOG_MAX)
        self._queued, self._read = trio.Event(), trio.Event()

    async def put(self, result: Result, revision: Revision) -> None:
        self._backlog.append((result, revision))
        if not self._queued.is_set():  # A reader that keeps up sees a result before what follows.
            self._queued.set()
            await self.drain()

    async def drain(self) -> None:
        """Returns once the reader has had every result, or has stalled."""
        if self._queued.is_set():
            with trio.move_on_after(STUCK_SECONDS):
                await self._read.wait()

    async def run(self) -> None:
        while True:
            await self._queued.wait()
            while self._backlog:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(self._warn_of_stall)
                    await self._offload(partial(self._on_result, *self._backlog.popleft()))
                    nursery.cancel_scope.cancel()
            self._read.set()
            self._queued, self._read = trio.Event(), trio.Event()

    async def _warn_of_stall(self) -> None:
        await trio.sleep(self._patience)
        service_log.warning("results are not being read. Patches still take effect.")
