"""A deployment: the launcher hands out local inputs and addresses, and collects the outputs."""

import signal
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import trio

from fairmesh.errors import RunError, printable, quote, quote_some
from fairmesh.modes import Layout
from fairmesh.progress import Progress, show_round
from fairmesh.record import Record
from fairmesh.sites import Doors, Sites
from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.block import Block
from fairmesh_protocol.errors import Offence, first_error, require
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.rounds import rounds_in_run
from fairmesh_protocol.wire import frame
from fairmesh_runtime import control
from fairmesh_runtime.connection import Gone
from fairmesh_runtime.control import CONTROL_BYTES_MAX, LAUNCHER
from fairmesh_runtime.faults import Kind
from fairmesh_runtime.link import Link, watch
from fairmesh_runtime.network import Address
from fairmesh_runtime.spawner import descriptor_limit, raise_descriptor_limit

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
    site: int
    blocks: dict[int, Block]
    link: Link = field(init=False)
    address: Address | None = None
    status: control.Status | None = None
    finished: bool = False
    exited: trio.Event = field(default_factory=trio.Event)
    cause: str = ""  # Of its exit.

    @property
    def peers(self) -> set[int]:
        return {peer for block in self.blocks.values() for peer in block.peers}

    def end(self, cause: str) -> None:
        self.cause = self.cause or cause
        self.exited.set()


class Deployment:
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
        self._workers = [
            _Worker(index, layout.site_of(blocks[0]), {block.id: block for block in blocks})
            for index, blocks in enumerate(layout.workers)
        ]
        self._homes = {block: worker for worker in self._workers for block in worker.blocks}
        self._starting = {worker.index for worker in self._workers}
        self._watched: set[Link] = set()
        self._real_signals = layout.mode == "processes"
        self._failure: str | None = None
        self._scope = trio.CancelScope()

    async def run(self) -> None:
        raise_descriptor_limit(descriptor_limit())
        if self._sites.remote:
            self._progress("Reaching the hosts", None)
        try:
            with self._scope:
                async with self._sites.opened():
                    await self._supervise()
        except* OSError as errors:
            self._fail(f"cannot run agents: {first_error(errors)}")
        except* RunError as errors:
            self._fail(str(first_error(errors)))
        if not self._record.outcomes and not self._record.effects:
            cause = next(iter(self._record.deaths.values()), "")
            self._fail(f"every agent was lost: {cause}{self._sites.advice_on_total_loss}")
        if self._failure:
            raise RunError(self._failure)

    async def _supervise(self) -> None:
        crews: dict[int, list[_Worker]] = defaultdict(list)
        for worker in self._workers:
            crews[worker.site].append(worker)
            self._assign(worker)
        async with trio.open_nursery() as self._background:
            self._background.start_soon(
                watch, self._watched, self._sites.patience, self._sites.switchboard.busy_opening()
            )
            self._background.start_soon(self._show_progress)
            for site, crew in crews.items():
                self._background.start_soon(self._keep_site, site, {w.index: w for w in crew})
            async with trio.open_nursery() as nursery:
                for worker in self._workers:
                    nursery.start_soon(self._attend, worker)
            self._background.cancel_scope.cancel()

    async def _keep_site(self, site: int, crew: dict[int, _Worker]) -> None:
        algorithm = self._record.algorithm
        assert isinstance(algorithm, control.AnyAlgorithm)
        restarts = [fault.blocks for fault in self._layout.faults if fault.kind is Kind.RESTART]
        journaled = frozenset().union(*restarts) & crew.keys() if self._real_signals else ()
        await self._sites.start_workers(site, algorithm, list(crew), sorted(journaled))
        while ended := await self._sites.spawners[site].next_exit():
            if worker := crew.get(ended.worker):
                worker.end(_explain(ended.status))
                if worker.index in self._starting:  # It may have no link yet that could break.
                    worker.link.abort(Gone(worker.cause))
        cause = self._sites.explain_loss(site)
        for worker in crew.values():
            worker.end(cause)
            worker.link.abort(Gone(cause))

    def _assign(self, worker: _Worker) -> None:
        faults = [fault for fault in self._layout.faults if worker.blocks.keys() & fault.blocks]
        switchboard, sites = self._sites.switchboard, {}
        if self._sites.secured:
            switchboard.sites[worker.index] = worker.site
            sites = {peer: self._homes[peer].site for peer in worker.peers}
        assignment = control.Assignment(
            list(worker.blocks.values()), sites, faults, self._real_signals, self._traced
        )
        worker.link = Link(control.Report, partial(self._hear, worker), CONTROL_BYTES_MAX)
        worker.link.send(frame(assignment, CONTROL_BYTES_MAX))
        self._watched.add(worker.link)
        switchboard.open_line(Ends(worker.index, LAUNCHER), lambda: None)

    async def _attend(self, worker: _Worker) -> None:
        await self._attend_one_life(worker)
        fault = self._record.fatal_fault(worker.index) if self._real_signals else None
        if fault and fault.kind is Kind.RESTART and not worker.finished:
            await trio.sleep(fault.duration)
            worker.exited, worker.cause = trio.Event(), ""
            self._assign(worker)
            await self._sites.spawners[worker.site].command(control.Respawn(worker.index))
            await self._attend_one_life(worker)

    async def _attend_one_life(self, worker: _Worker) -> None:
        ends, switchboard = Ends(worker.index, LAUNCHER), self._sites.switchboard
        failure = await worker.link.run(partial(switchboard.accept, ends))
        await switchboard.close_line(ends)
        worker.status = None
        if not worker.finished:
            self._stop_waiting_for(worker)
            with trio.move_on_after(EXIT_NEWS_SECONDS):
                await worker.exited.wait()
            host = quote(self._sites.label(worker.site))
            cause = worker.cause or str(failure)
            cause += f" on {host}" if self._sites.remote and host not in cause else ""
            self._record.deaths.update(dict.fromkeys(worker.blocks, cause))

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
                        self._background.start_soon(self._wake_later, worker, fault.duration)
            case control.Finished(outcomes):
                self._record.outcomes.update({outcome.block: outcome for outcome in outcomes})
                worker.finished = True
                worker.link.finish()
            case control.Failed(block, round_number, reason):
                blocks = list(worker.blocks.values()) if block is None else [worker.blocks[block]]
                text = printable(reason)
                if round_number is not None:
                    when = f"in round {round_number}" if round_number else "to start"
                    text = f"{self._name(blocks)} failed {when}: {text}"
                host = f"host {quote(self._sites.label(worker.site))}: "
                self._fail(host * self._sites.remote + text)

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
            worker.link.send(frame(control.Directory(addresses), CONTROL_BYTES_MAX))

    async def _wake_later(self, worker: _Worker, seconds: float) -> None:
        self._watched.discard(worker.link)  # This silence is of our own making.
        await trio.sleep(seconds)
        await self._sites.spawners[worker.site].command(control.Wake(worker.index))
        self._watched.add(worker.link)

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


def _require_its_own(worker: _Worker, report: control.Report) -> None:
    """A worker speaks for the agents that were placed on it, and for no others."""
    values: list[tuple[int, Floats]] = []
    blocks: list[int] = []
    match report:
        case control.Finished(outcomes):
            values = [(outcome.block, outcome.values) for outcome in outcomes]
        case control.News(effects, changes):
            values, blocks = (
                [change[1:] for change in changes],
                [effect.block for effect in effects],
            )
        case control.Failed(int(block)):
            blocks = [block]
    own = worker.blocks.keys() >= {*blocks, *(block for block, _ in values)}
    require(own, Offence.WRONG_SITE, "it spoke for agents that are not its own")
    fitting = all(len(some) == len(worker.blocks[block].agents) for block, some in values)
    require(fitting, Offence.MALFORMED, "too many or few values")


def _explain(status: int) -> str:
    if status < 0:
        return f"its process was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"its process exited with status {status}"
