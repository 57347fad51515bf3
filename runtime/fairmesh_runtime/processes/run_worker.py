"""A worker in a run."""

import time
from collections import defaultdict
from collections.abc import Callable
from io import BytesIO
from typing import IO

import trio
from msgspec.structs import replace

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_runtime.agent.journal import Journal, RunJournal
from fairmesh_runtime.agent.loop import AgentLoop, State
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.faults.injector import SignalSelf
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.processes import control
from fairmesh_runtime.processes.worker import Worker

PROGRESS_SECONDS = 0.25


class RunWorker(Worker[AgentLoop]):
    def __init__(
        self,
        setup: control.Setup,
        environment: Environment,
        signal_self: SignalSelf | None = None,
        journal_file: IO[bytes] | None = None,  # For a block that may restart with us.
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(setup, environment, signal_self)
        self._journal_files: dict[int, IO[bytes]] = defaultdict(lambda: journal_file or BytesIO())
        self._clock = clock
        self._failed: AgentLoop | None = None  # The one that raised an error.
        self._unsent: dict[int, State] = {}
        self._changes: list[control.Change] = []
        self._wants_ack = False
        self._progress: tuple[int, float] | None = None

    def take_effects(self) -> control.States:
        changes, self._changes = self._changes, []
        return replace(super().take_effects(), changes=changes, progress=self._progress)

    def describe_failure(self, reason: str) -> control.Failed:
        if loop := self._failed:
            return control.Failed(loop.id, loop.participant.round, reason)
        return control.Failed(None, 0, reason)

    async def _obey(self, order: control.Order, nursery: trio.Nursery) -> None:
        if isinstance(order, control.Inputs):
            for block in order.blocks:
                nursery.start_soon(self._run_block, block, order)
        elif isinstance(order, control.Ended):
            self._environment.endpoint.ended.update(order.blocks)
        else:
            await super()._obey(order, nursery)

    async def _run_block(self, block: Block, order: control.Inputs) -> None:
        injector = self._injector(
            block.id, order.faults, self._trace if self._setup.traced else None
        )
        kinds = (fault.kind for fault in order.faults if block.id in fault.blocks)
        journal = Journal()
        if order.restarted or Kind.RESTART in kinds:
            journal = RunJournal(self._journal_files[block.id], order.restarted)
        loop = AgentLoop(
            block, self._environment, journal, self._note_state, injector, self._before_granting
        )
        self.loops[block.id], self._environment.alone = loop, not self.loops
        try:
            await loop.run()
        except* Exception:
            self._failed = self._failed or loop
            raise
        del self.loops[block.id]
        self._environment.alone = len(self.loops) == 1

    def _trace(self, block: int, values: Floats) -> None:
        self._changes.append(control.Change(self._clock(), block, values))

    def _note_state(self, state: State) -> None:
        self._unsent[state.block] = state
        self._news.set()

    async def _send_news(self) -> bool:
        states, self._unsent = list(self._unsent.values()), {}
        wants_ack, self._wants_ack = self._wants_ack, False
        await self._send(replace(self.take_effects(), states=states, wants_ack=wants_ack))
        return wants_ack

    async def _before_granting(self) -> None:
        """Clocks differ between hosts, so only waiting puts a fall before the rise it pays for."""
        if self._setup.acknowledged:
            self._wants_ack = True
            await self._wait_until_heard()

    async def _in_background(self) -> None:
        while True:
            await trio.sleep(PROGRESS_SECONDS)
            if loops := self.loops.values():
                slowest = min(loop.participant.round for loop in loops)
                progress = slowest, sum(loop.work_done for loop in loops) / len(loops)
                if progress != self._progress:
                    self._progress = progress
                    self._news.set()
