"""A deployment: the launcher hands out local inputs and addresses, and collects the outputs."""

import secrets
import signal
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import trio

from fairmesh.errors import RunError, printable, quote, quote_some
from fairmesh.modes import SPARE_DESCRIPTORS, Layout
from fairmesh.progress import Progress, show_round
from fairmesh.record import Record
from fairmesh.spawning import Lifeline, spawn
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import first_error
from fairmesh_protocol.handshake import NONCE_BYTES, SECRET_BYTES, Credentials, Ends
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_protocol.wire import frame
from fairmesh_runtime import control
from fairmesh_runtime.connection import Gone
from fairmesh_runtime.control import CONTROL_BYTES_MAX, LAUNCHER
from fairmesh_runtime.faults import Kind
from fairmesh_runtime.link import Link, watch
from fairmesh_runtime.network import Address, Tcp
from fairmesh_runtime.spawner import raise_descriptor_limit
from fairmesh_runtime.switchboard import Switchboard

EXIT_NEWS_SECONDS = 1  # A dead worker's link breaks just before its exit status is known.
PROGRESS_SECONDS = 0.1


def default_patience(layout: Layout) -> float:
    """Seconds of silence that mean death. A crowded machine is slow, so it gets longer."""
    link_ends = sum(len(block.peers) for block in layout.blocks)
    slots = sum(len(block.resources.homes) + len(block.parties.homes) for block in layout.blocks)
    return 10 + 0.02 * len(layout.workers) + 2e-3 * link_ends + 5e-6 * slots


@dataclass
class _Worker:
    index: int
    blocks: list[Block]
    link: Link = field(init=False)
    address: Address | None = None
    status: control.Status | None = None
    finished: bool = False
    exited: trio.Event = field(default_factory=trio.Event)
    exit_status: int = 0


class Deployment:
    """Fills in a record. The run outlives a worker that dies, but not one that reports an error."""

    # Set once the run is under way.
    process_group: int
    _host: str
    _spawner: Lifeline
    _background: trio.Nursery

    def __init__(
        self,
        layout: Layout,
        record: Record,
        names: Sequence[str],
        progress: Progress,
        traced: bool = False,
    ) -> None:
        self._layout, self._record, self._names = layout, record, names
        self._progress, self._traced = progress, traced
        self._workers = [_Worker(index, blocks) for index, blocks in enumerate(layout.workers)]
        self._starting = {worker.index for worker in self._workers}
        self._watched: set[Link] = set()
        self._credentials = Credentials(
            secrets.token_bytes(NONCE_BYTES), secrets.token_bytes(SECRET_BYTES)
        )
        self._switchboard = Switchboard(self._credentials, Tcp())
        self._real_signals = layout.mode == "processes"
        self._failure: str | None = None
        self._scope = trio.CancelScope()

    async def run(self, listen: Address, patience: float) -> None:
        try:
            with self._scope:
                await self._supervise(listen, patience)
        except* OSError as errors:
            self._fail(f"cannot run agents on {listen.host}: {first_error(errors)}")
        if not self._record.outcomes and not self._record.effects:
            self._fail(f"every agent was lost: {next(iter(self._record.deaths.values()), '')}")
        if self._failure:
            raise RunError(self._failure)

    async def _supervise(self, listen: Address, patience: float) -> None:
        algorithm, self._host = self._record.algorithm, listen.host
        assert isinstance(algorithm, control.AnyAlgorithm)
        raise_descriptor_limit(2 * len(self._workers) + SPARE_DESCRIPTORS)
        restarts = [fault.blocks for fault in self._layout.faults if fault.kind is Kind.RESTART]
        journaled = sorted(frozenset().union(*restarts)) if self._real_signals else []
        for worker in self._workers:
            self._assign(worker)
        async with self._switchboard.listening(listen, patience) as address:
            everyone = sorted(self._starting)
            bootstrap = control.Bootstrap(
                self._credentials, address, algorithm, everyone, patience, journaled
            )
            async with spawn(bootstrap) as self._spawner, trio.open_nursery() as self._background:
                self.process_group = self._spawner.pid
                self._background.start_soon(watch, self._watched, patience)
                self._background.start_soon(self._watch_exits)
                self._background.start_soon(self._show_progress)
                async with trio.open_nursery() as nursery:
                    for worker in self._workers:
                        nursery.start_soon(self._attend, worker)
                self._background.cancel_scope.cancel()

    def _assign(self, worker: _Worker) -> None:
        ids = {block.id for block in worker.blocks}
        faults = [fault for fault in self._layout.faults if not ids.isdisjoint(fault.blocks)]
        assignment = control.Assignment(
            worker.blocks, self._host, faults, self._real_signals, self._traced
        )
        worker.link = Link(control.Report, partial(self._hear, worker), CONTROL_BYTES_MAX)
        worker.link.send(frame(assignment, CONTROL_BYTES_MAX))
        self._watched.add(worker.link)
        self._switchboard.open_line(Ends(worker.index, LAUNCHER), lambda: None)

    async def _attend(self, worker: _Worker) -> None:
        await self._attend_one_life(worker)
        fault = self._record.fatal_fault(worker.index) if self._real_signals else None
        if fault and fault.kind is Kind.RESTART and not worker.finished:
            await trio.sleep(fault.duration)
            worker.exited = trio.Event()
            self._assign(worker)
            await self._spawner.command(control.Respawn(worker.index))
            await self._attend_one_life(worker)

    async def _attend_one_life(self, worker: _Worker) -> None:
        ends = Ends(worker.index, LAUNCHER)
        failure = await worker.link.run(partial(self._switchboard.accept, ends))
        await self._switchboard.close_line(ends)
        worker.status = None
        if not worker.finished:
            self._stop_waiting_for(worker)
            with trio.move_on_after(EXIT_NEWS_SECONDS):
                await worker.exited.wait()
            cause = _explain(worker.exit_status) if worker.exited.is_set() else str(failure)
            self._record.deaths.update({block.id: cause for block in worker.blocks})

    def _hear(self, worker: _Worker, report: control.Report) -> None:
        match report:
            case control.Listening(address):
                worker.address = address
                self._stop_waiting_for(worker)
            case control.Status():
                worker.status = report
            case control.News(effects, changes):
                self._record.effects += effects
                self._record.changes += changes
                for fault in (self._layout.faults[number] for number, _ in effects):
                    if fault.kind is Kind.PAUSE and self._real_signals:
                        self._background.start_soon(self._wake_later, worker, fault.duration)
            case control.Finished(outcomes):
                self._record.outcomes.update({outcome.block: outcome for outcome in outcomes})
                worker.finished = True
                worker.link.finish()
            case control.Failed(_, None, reason):
                self._fail(printable(reason))
            case control.Failed(block, round_number, reason):
                who = self._name(worker.blocks if block is None else [self._record.blocks[block]])
                self._fail(f"{who} failed in round {round_number}: {printable(reason)}")

    def _stop_waiting_for(self, worker: _Worker) -> None:
        """Once every worker listens or is dead, tell each where its peers are."""
        if self._starting != {worker.index}:
            self._starting.discard(worker.index)
            return
        self._starting.clear()
        homes = {block.id: each.address for each in self._workers for block in each.blocks}
        for each in self._workers:
            addresses = {peer: homes[peer] for block in each.blocks for peer in block.peers}
            each.link.send(frame(control.Directory(addresses), CONTROL_BYTES_MAX))

    async def _wake_later(self, worker: _Worker, seconds: float) -> None:
        self._watched.discard(worker.link)  # This silence is of our own making.
        await trio.sleep(seconds)
        await self._spawner.command(control.Wake(worker.index))
        self._watched.add(worker.link)

    async def _watch_exits(self) -> None:
        while ended := await self._spawner.next_exit():
            worker = self._workers[ended.worker]
            worker.exit_status = ended.status
            worker.exited.set()
            if worker.index in self._starting:  # It may have no link yet that could break.
                worker.link.abort(Gone(_explain(ended.status)))
        self._fail("the process that starts the agents ended early")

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

    def _fail(self, reason: str) -> None:
        self._failure = self._failure or f"{reason}."
        self._scope.cancel()

    def _name(self, blocks: Sequence[Block]) -> str:
        names = [self._names[agent] for block in blocks for agent in block.agents]
        return (
            f"agent {quote(names[0])}" if len(names) == 1 else f"the worker of {quote_some(names)}"
        )


def _explain(status: int) -> str:
    if status < 0:
        return f"its process was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"its process exited with status {status}"
