"""A run: the supervisor calls for one epoch, and collects the outcomes."""

from collections.abc import Collection

import trio
from msgspec.structs import replace

from fairmesh.planning.deployment import Deployment
from fairmesh.progress import Progress, show_round
from fairmesh.running.pool import Pool
from fairmesh.running.record import Record
from fairmesh.running.supervisor import Assignments, Supervisor
from fairmesh_protocol.holdings import LocalInput
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_runtime.agent.loop import State
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.processes import control

PROGRESS_SECONDS = 0.1


class RunSupervisor(Supervisor):
    """The run outlives a worker that dies, but not one that reports an error."""

    def __init__(
        self, deployment: Deployment, pool: Pool, progress: Progress, traced: bool = False
    ) -> None:
        layout = deployment.layout
        assignments = Assignments(
            {block.id: LocalInput.for_run(block) for block in layout.blocks},
            {block.id: n for n, blocks in enumerate(layout.workers) for block in blocks},
            {n: layout.site_of(blocks[0]) for n, blocks in enumerate(layout.workers)},
        )
        super().__init__(deployment, pool, assignments, control.Setup(traced=traced))
        self._show = progress
        self._progress: dict[int, tuple[int, float]] = {}  # By worker.
        self._changes: list[control.Change] = []

    async def run(self) -> None:
        restarts = [f.blocks for f in self.deployment.layout.faults if f.kind is Kind.RESTART]
        journaled = frozenset().union(*restarts) if self.pool.setup.real_signals else ()
        async with self.started(journaled):
            await self.go(list(self.states), cold=True)
            while self._restarting or not all(state.outcome for state in self.states.values()):
                self.news = news = trio.Event()
                if not await self.restart_due():
                    await news.wait()
            self.require_survivors()

    def record(self) -> Record:
        deployment = self.deployment
        outcomes = {
            block: replace(state.outcome, block=block, values=state.values)
            for block, state in self.states.items()
            if state.outcome
        }
        facts = (outcomes, self.effects, self.down, self._changes)
        return Record(deployment.algorithm, deployment.layout.blocks, deployment.plan, *facts)

    def _note(self, worker: int, report: control.States) -> list[tuple[LocalInput, State]]:
        self._changes += report.changes
        if report.progress:
            self._progress[worker] = report.progress
        return super()._note(worker, report)

    def _lose(self, blocks: Collection[int], cause: str | None) -> None:
        """A block that has finished needs its process no longer."""
        finished = {b for b in blocks if (state := self.states.get(b)) and state.outcome}
        super()._lose([block for block in blocks if block not in finished], cause)

    async def _in_background(self) -> None:
        total, count = rounds_in_run(self.deployment.algorithm), len(self.assignments.sites)
        while True:
            live = [
                last for worker, last in self._progress.items() if worker in self.pool.addresses
            ]
            if not self.expected:
                self._show("Starting agents", len(self.pool.addresses) / count)
            elif live:
                undone = sum(1 - work_done for _, work_done in live)
                show_round(self._show, min(live)[0], total, 1 - undone / count)
            await trio.sleep(PROGRESS_SECONDS)
