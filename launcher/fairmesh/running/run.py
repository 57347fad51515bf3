"""A run: the supervisor starts the rounds, and collects the outcomes."""

from collections.abc import Collection

import numpy as np
import trio
from msgspec.structs import replace

from fairmesh.errors import printable, quote_some
from fairmesh.planning.deployment import Deployment
from fairmesh.progress import Progress, show_round
from fairmesh.running.fault_report import agent_names
from fairmesh.running.pool import Pool
from fairmesh.running.record import Record
from fairmesh.running.supervisor import Assignments, Supervisor
from fairmesh.running.tracing import Trace
from fairmesh_protocol.arrays import Floats, union
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.rounds import Outcome, rounds_in_run
from fairmesh_runtime.faults.kinds import Fault, Kind
from fairmesh_runtime.processes import control

PROGRESS_SECONDS = 0.1


class RunSupervisor(Supervisor):
    """The run outlives a worker that dies, but not one that reports an error."""

    def __init__(
        self,
        deployment: Deployment,
        pool: Pool,
        progress: Progress,
        traced: bool = False,
        trace: Trace | None = None,
    ) -> None:
        layout = deployment.layout
        assignments = Assignments(
            {block.id: set(block.peers) for block in layout.blocks},
            {block.id: n for n, blocks in enumerate(layout.workers) for block in blocks},
            {n: layout.site_of(blocks[0]) for n, blocks in enumerate(layout.workers)},
        )
        setup = control.Setup(traced=traced or bool(trace), acknowledged=bool(trace))
        super().__init__(deployment, pool, assignments, setup)
        self._trace, self._keeps_changes = trace, traced
        self._traced: dict[int, Floats] = {}  # By block: the values that the trace has.
        self._show, self._going = progress, False
        self._outcomes: dict[int, Outcome] = {}
        self._progress: dict[int, tuple[int, float]] = {}  # By worker.
        self._changes: list[control.Change] = []

    async def run(self) -> None:
        restarts = [f.blocks for f in self.deployment.layout.faults if f.kind is Kind.RESTART]
        journaled = frozenset().union(*restarts) if self.pool.setup.real_signals else ()
        async with self.started(journaled):
            self._going = True
            for block in sorted(self.up) if self._trace else ():
                self._trace_values(block, self.deployment.layout.blocks[block].safe_values)
            self.go(self.up)
            while not self._finished():
                await self.wait_until(lambda: self._finished() or any(self._restarting.values()))
                self.start_blocks(self.take_due_restarts(), restarted=True)
            self.require_survivors()

    def record(self) -> Record:
        deployment = self.deployment
        facts = (self._outcomes, self.effects, self.down, self._changes)
        return Record(deployment.algorithm, deployment.layout.blocks, deployment.plan, *facts)

    def _finished(self) -> bool:
        return not self._restarting and len(self._outcomes) == len(self.live)

    def _first_order(
        self, blocks: list[int], faults: list[Fault], restarted: bool
    ) -> control.Order:
        return control.Inputs([self.deployment.layout.blocks[b] for b in blocks], faults, restarted)

    def _note(self, worker: int, report: control.States) -> None:
        if self._keeps_changes:
            self._changes += report.changes
        for change in report.changes if self._trace else ():
            self._trace_values(change.block, change.values)
        if report.wants_ack:
            self.post(worker, control.Ack())
        if report.progress:
            self._progress[worker] = report.progress
        for state in (state for state in report.states if state.block in self.live):
            if state.crashed:
                self._lose([state.block], None)
                continue
            if state.outcome:
                count = len(self.deployment.layout.blocks[state.block].agents)
                require(
                    len(state.outcome.values) == count, Offence.MALFORMED, "too many or few values"
                )
                self._outcomes[state.block] = replace(state.outcome, block=state.block)
            self.up.add(state.block)
            self.down.pop(state.block, None)

    def _trace_values(self, block: int, values: Floats) -> None:
        assert self._trace is not None
        agents, names = self.deployment.layout.blocks[block].agents, self.deployment.instance.agents
        require(len(values) == len(agents), Offence.MALFORMED, "too many or few values")
        new = values != self._traced.get(block, np.nan)
        self._traced[block] = values
        pairs = zip(agents[new].tolist(), values[new].tolist(), strict=True)
        self._trace.note_values({names[agent]: value for agent, value in pairs})

    def _describe(self, worker: int, failed: control.Failed) -> str:
        if failed.round is None:
            return printable(failed.reason)
        layout = self.deployment.layout
        blocks = layout.workers[worker] if failed.block is None else [layout.blocks[failed.block]]
        names = agent_names(self.deployment.instance, union(block.agents for block in blocks))
        who = f"{'agent' if len(names) == 1 else 'the worker of'} {quote_some(names)}"
        when = f"in round {failed.round}" if failed.round else "to start"
        return f"{who} failed {when}: {printable(failed.reason)}"

    def _hear_of_exit(self, worker: int, cause: str) -> None:
        """Between hosts a refused call proves nothing. A link still delivers what it has."""
        assignments = self.assignments
        ended = [block.id for block in self.deployment.layout.workers[worker]]
        super()._hear_of_exit(worker, cause)
        for neighbour in assignments.by_worker(assignments.peers_of(ended) & self.live):
            self.post(neighbour, control.Ended(ended))

    def _lose(self, blocks: Collection[int], cause: str | None) -> None:
        """A block that has finished needs its process no longer."""
        super()._lose([block for block in blocks if block not in self._outcomes], cause)

    async def _in_background(self) -> None:
        total, count = rounds_in_run(self.deployment.algorithm), len(self.assignments.sites)
        while True:
            live = [
                last for worker, last in self._progress.items() if worker in self.pool.addresses
            ]
            if not self._going:
                self._show("Starting agents", len(self.pool.addresses) / count)
            elif live:
                undone = sum(1 - work_done for _, work_done in live)
                show_round(self._show, min(live)[0], total, 1 - undone / count)
            await trio.sleep(PROGRESS_SECONDS)
