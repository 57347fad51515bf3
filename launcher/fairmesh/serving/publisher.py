"""When a service makes a result: whenever there is news if it has a reader, or else on request."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import trio

from fairmesh.result import Result
from fairmesh.serving.bounds import Prover
from fairmesh.serving.outbox import Outbox
from fairmesh.serving.patches import Revision
from fairmesh.serving.results import Infeasible, Standing
from fairmesh.serving.supervisor import ServiceSupervisor
from fairmesh_runtime.agent.callbacks import Offload

PROGRESS_SECONDS = 1.0  # While part of the network is held up, the rest's values show this often.


class Published(NamedTuple):
    result: Result
    revision: Revision


class Publisher:
    def __init__(
        self,
        supervisor: ServiceSupervisor,
        offload: Offload,
        exact: bool,
        reader: Callable[[Result, Revision], None] | None,
        on_settled: Callable[[int | None], None] = lambda number: None,  # None while it is not.
        on_offered: Callable[[Result], None] = lambda result: None,  # The reader may have stalled.
    ) -> None:
        self._on_offered = on_offered
        self._supervisor, self._offload, self._exact = supervisor, offload, exact
        self._on_settled, supervisor.on_change = on_settled, self._note_change
        deployment = supervisor.deployment
        self._outbox = reader and Outbox(reader, offload, deployment.patience)
        self._prover = Prover(deployment.algorithm)
        self._result: Published | None = None
        self._made_of: tuple[Standing | None, int] = None, 0  # With the reports' count of changes.
        self._is_present = False  # Whether that made `_result`, or an earlier one still stands.
        self._changed, self._making = trio.Event(), trio.Lock()

    async def run(self) -> None:
        if self._outbox:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._outbox.run)
                await self._follow()

    async def latest(self) -> Published:
        """The one before, if for a while the present values are of no one instant."""
        deadline = trio.current_time() + PROGRESS_SECONDS
        while True:
            changed = self._changed
            if self._presentable:
                await self._make()
            if self._result and (
                (self._presentable and self._is_present) or trio.current_time() >= deadline
            ):
                return self._result
            with trio.move_on_at(deadline if self._result else math.inf):
                await changed.wait()

    async def flush(self) -> None:
        """Let the reader have the present result, before the service stops."""
        if self._outbox and self._presentable:
            await self._make()
            await self._outbox.drain()

    @property
    def _presentable(self) -> bool:
        """A result has no place for what an agent that has left still uses."""
        return self._supervisor.going and not self._supervisor.leaving

    async def _follow(self) -> None:
        overdue = math.inf
        while True:
            while self._is_news(trio.current_time() >= overdue):
                overdue = math.inf
                await self._make()
            if self._presentable and self._present() != self._made_of:
                overdue = min(overdue, trio.current_time() + PROGRESS_SECONDS)
            else:
                overdue = math.inf
            with trio.move_on_at(overdue):
                await self._changed.wait()

    def _is_news(self, overdue: bool) -> bool:
        standing, _ = present = self._present()
        if present == self._made_of or not self._presentable:
            return False
        last = self._made_of[0]
        moved_on = last is None or replace(last, settled=False) != standing
        return standing.settled or overdue or (moved_on and self._supervisor.in_force)

    async def _make(self) -> None:
        async with self._making:
            if (present := self._present()) == self._made_of:
                return
            result = await self._result_of(present)
            self._made_of, self._is_present = present, result is not None
            if result:
                self._result = Published(result, present[0].revision)
            if result and self._outbox:
                await self._outbox.put(result, present[0].revision)
                self._on_offered(result)

    async def _result_of(self, present: tuple[Standing, int]) -> Result | None:
        supervisor, deployment = self._supervisor, self._supervisor.deployment
        make = partial(supervisor.snapshot().to_result, deployment, self._prover, self._exact)
        has_cuts = present[0].settled and supervisor.reports.cuts()
        try:
            result: Result | None = await self._offload(make)
        except Infeasible:
            if not has_cuts:
                raise
            # Both ends of a link that is down state the same, even if one's report is late.
            with trio.move_on_after(deployment.patience):
                await supervisor.wait_until(lambda: self._present() != present)
                return None
            raise
        return result

    def _present(self) -> tuple[Standing, int]:
        return self._supervisor.standing, self._supervisor.reports.changes

    def _note_change(self) -> None:
        standing = self._supervisor.standing
        final = standing.settled or self._supervisor.halted
        self._on_settled(standing.revision.number if final else None)
        self._changed.set()
        self._changed = trio.Event()
