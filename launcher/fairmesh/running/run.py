"""A run: the launcher hands out local inputs and addresses, and collects the outputs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import trio

from fairmesh.errors import RunError, printable, quote_some
from fairmesh.planning.layout import Layout
from fairmesh.progress import Progress, show_round
from fairmesh.running.pool import WorkerPool
from fairmesh.running.record import Record
from fairmesh.running.sites import Doors, Sites
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_runtime.faults.kinds import Kind
from fairmesh_runtime.processes import control
from fairmesh_runtime.transport.network import Address

PROGRESS_SECONDS = 0.1


@dataclass
class _Worker:
    index: int
    site: int
    blocks: dict[int, Block]
    address: Address | None = None
    status: control.Status | None = None
    finished: bool = False

    @property
    def peers(self) -> set[int]:
        return {peer for block in self.blocks.values() for peer in block.peers}


class Run:
    """Fills in a record. The run outlives a worker that dies, but not one that reports an error."""

    _background: trio.Nursery  # Once the run is under way.

    def __init__(
        self,
        layout: Layout,
        sites: Sites,
        record: Record,
        names: Sequence[str],
        progress: Progress,
        traced: bool = False,
    ) -> None:
        self._layout, self._sites, self._record, self._names = layout, sites, record, names
        self._progress, self._traced = progress, traced
        self._pool = WorkerPool(sites, record.algorithm)
        self._workers = [
            _Worker(index, layout.site_of(blocks[0]), {block.id: block for block in blocks})
            for index, blocks in enumerate(layout.workers)
        ]
        self._homes = {block: worker for worker in self._workers for block in worker.blocks}
        self._starting = {worker.index for worker in self._workers}
        self._real_signals = layout.mode == "processes"
        self._failure: RunError | None = None

    async def run(self) -> None:
        if self._sites.remote:
            self._progress("Reaching the hosts", None)
        restarts = [fault.blocks for fault in self._layout.faults if fault.kind is Kind.RESTART]
        journaled = frozenset().union(*restarts) if self._real_signals else ()
        async with self._pool.running({w.index: w.site for w in self._workers}, journaled):
            async with trio.open_nursery() as self._background:
                self._background.start_soon(self._show_progress)
                async with trio.open_nursery() as nursery:
                    for worker in self._workers:
                        nursery.start_soon(self._attend, worker)
                self._background.cancel_scope.cancel()
            if self._failure:
                raise self._failure
        if not self._record.outcomes and not self._record.effects:
            cause = next(iter(self._record.deaths.values()), "")
            raise RunError(f"every agent was lost: {cause}{self._sites.advice_on_total_loss}.")

    async def _attend(self, worker: _Worker) -> None:
        await self._attend_one_life(worker)
        fault = self._record.fatal_fault(worker.index) if self._real_signals else None
        if fault and fault.kind is Kind.RESTART and not worker.finished:
            await trio.sleep(fault.duration)
            await self._attend_one_life(worker)

    async def _attend_one_life(self, worker: _Worker) -> None:
        assignment = control.Assignment(
            list(worker.blocks.values()),
            {peer: self._homes[peer].site for peer in worker.peers if self._sites.secured},
            [fault for fault in self._layout.faults if worker.blocks.keys() & fault.blocks],
            self._real_signals,
            self._traced,
        )
        hear = partial(self._hear, worker)
        cause = await self._pool.employ(worker.index, worker.site, assignment, hear)
        worker.status = None
        if not worker.finished:
            self._stop_waiting_for(worker)
            self._record.deaths.update(dict.fromkeys(worker.blocks, cause or "it left"))

    def _hear(self, worker: _Worker, report: control.Report) -> None:
        _require_its_own(worker, report)
        match report:
            case control.Listening(address):
                worker.address = address
                self._stop_waiting_for(worker)
            case control.Status():
                worker.status = report
            case control.News(effects, changes):
                self._record.effects += effects
                self._record.changes += changes
                for fault in (self._layout.faults[effect.fault] for effect in effects):
                    if fault.kind is Kind.PAUSE and self._real_signals:
                        self._pool.wake_later(worker.index, fault.duration)
            case control.Finished(outcomes):
                self._record.outcomes.update({outcome.block: outcome for outcome in outcomes})
                worker.finished = True
                self._pool.dismiss(worker.index)
            case control.Failed(block, round_number, reason):
                blocks = list(worker.blocks.values()) if block is None else [worker.blocks[block]]
                text = printable(reason)
                if round_number is not None:
                    when = f"in round {round_number}" if round_number else "to start"
                    text = f"{self._name(blocks)} failed {when}: {text}"
                self._failure = self._failure or self._pool.blame(worker.site, text)
                self._background.cancel_scope.cancel()

    def _stop_waiting_for(self, worker: _Worker) -> None:
        if self._starting == {worker.index}:
            self._background.start_soon(self._introduce)
        self._starting.discard(worker.index)

    async def _introduce(self) -> None:
        """Once every worker listens or is dead, tell each where its peers are."""
        doors: dict[int, Doors] = defaultdict(set)
        for worker in self._workers if self._sites.remote else ():
            for other in (self._homes[peer] for peer in worker.peers):
                if other.address and other.site != worker.site:
                    doors[worker.site].add((other.site, other.address))
        await self._sites.require_open(doors)
        for worker in self._workers:
            addresses = {peer: self._homes[peer].address for peer in worker.peers}
            await self._pool.send(worker.index, control.Directory(addresses))

    async def _show_progress(self) -> None:
        total, count = rounds_in_run(self._record.algorithm), len(self._workers)
        while True:
            statuses = [worker.status for worker in self._workers if worker.status]
            if self._starting:
                self._progress("Starting agents", 1 - len(self._starting) / count)
            elif statuses:
                undone = sum(1 - status.work_done for status in statuses)
                slowest = min(status.round for status in statuses)
                show_round(self._progress, slowest, total, 1 - undone / count)
            await trio.sleep(PROGRESS_SECONDS)

    def _name(self, blocks: Sequence[Block]) -> str:
        names = [self._names[agent] for block in blocks for agent in block.agents]
        lead = "agent" if len(names) == 1 else "the worker of"
        return f"{lead} {quote_some(names)}"


def _require_its_own(worker: _Worker, report: control.Report) -> None:
    """A worker speaks for the agents that were placed on it, and for no others."""
    values: list[tuple[int, Floats]] = []
    blocks: list[int] = []
    match report:
        case control.Finished(outcomes):
            values = [(outcome.block, outcome.values) for outcome in outcomes]
        case control.News(effects, changes):
            values = [change[1:] for change in changes]
            blocks = [effect.block for effect in effects]
        case control.Failed(int(block)):
            blocks = [block]
    own = worker.blocks.keys() >= {*blocks, *(block for block, _ in values)}
    require(own, Offence.WRONG_SITE, "it spoke for agents that are not its own")
    fitting = all(len(some) == len(worker.blocks[block].agents) for block, some in values)
    require(fitting, Offence.MALFORMED, "too many or few values")
