"""The supervisor: it starts workers, gives them their inputs, follows them, and restarts the dead.

It relays no algorithm's data and paces no round. `run.py` and `serving/supervisor.py` extend it.
"""

from collections import defaultdict, deque
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import trio
from msgspec.structs import replace

from fairmesh.errors import RunError, printable
from fairmesh.planning.deployment import Deployment
from fairmesh.running.pool import Pool
from fairmesh_protocol.errors import Offence, require
from fairmesh_runtime.faults.kinds import Effect, Fault, Kind
from fairmesh_runtime.processes import control
from fairmesh_runtime.transport.backoff import Backoff

RESTART_PATIENCES = (0.01, 3)  # The shortest and the longest pause.


@dataclass
class Assignments:
    peers: dict[int, set[int]]  # By block.
    workers: dict[int, int]  # By block.
    sites: dict[int, int]  # By worker.

    def peers_of(self, blocks: Iterable[int]) -> set[int]:
        return {peer for block in blocks for peer in self.peers.get(block, ())}

    def by_worker(self, blocks: Iterable[int]) -> dict[int, list[int]]:
        grouped = defaultdict(list)
        for block in sorted(blocks):
            grouped[self.workers[block]].append(block)
        return grouped


class Supervisor:
    def __init__(
        self, deployment: Deployment, pool: Pool, assignments: Assignments, setup: control.Setup
    ) -> None:
        self.deployment, self.pool, self.assignments = deployment, pool, assignments
        pool.setup = replace(setup, real_signals=deployment.layout.mode == "processes")
        pool.on_report, pool.on_exit = self._hear, self._hear_of_exit
        self.live: set[int] = set()  # Blocks that have been started, and are not known to be dead.
        self.up: set[int] = set()  # Those of them that have reported.
        self.down: dict[int, str] = {}  # With the cause.
        self.effects: list[Effect] = []  # Of the plan's faults.
        self._news = trio.Event()
        self._outboxes: dict[int, deque[control.Order | None]] = {}  # By worker. None dismisses it.
        self._serving = setup.service is not None
        self._fatal: dict[int, Fault] = {}
        self._backoffs: dict[int, Backoff] = {}
        self._restarting: dict[int, bool] = {}  # By block: whether its pause is over.

    @asynccontextmanager
    async def started(self, journaled: Collection[int] = ()) -> AsyncIterator[None]:
        """Every block has its input and stands still, or is down. No process is left afterwards."""
        peers, workers = self.assignments.peers, self.assignments.workers
        async with (
            self.pool.running(self.assignments.sites, journaled),
            trio.open_nursery() as self.tasks,
        ):
            self.tasks.start_soon(self._in_background)
            self.start_blocks(list(workers), faults=self.deployment.layout.faults)
            await self.wait_until(lambda: len(self.up) == len(self.live))
            self.require_survivors()
            await self.pool.require_reachable(
                (workers[block], workers[peer]) for block in peers for peer in peers[block]
            )
            yield
            self.tasks.cancel_scope.cancel()

    def require_survivors(self) -> None:
        if not self.up and not self.effects:
            cause = next(iter(self.down.values()), "")
            raise RunError(f"every agent was lost: {cause}{self.pool.advice_on_total_loss}")

    def announce(self) -> None:
        """Wake the tasks that wait for something to change."""
        self._news.set()
        self._news = trio.Event()

    async def next_news(self) -> None:
        await self._news.wait()

    async def wait_until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._news.wait()

    def post(self, worker: int, order: control.Order) -> None:
        """Orders leave in turn, and a worker that stalls holds up no other's."""
        self._enqueue(worker, order)

    def dismiss(self, worker: int) -> None:
        self._enqueue(worker, None)

    def start_blocks(
        self, blocks: Collection[int], faults: Sequence[Fault] = (), restarted: bool = False
    ) -> None:
        """With any worker that is needed."""
        for worker, own in self.assignments.by_worker(blocks).items():
            aimed = [fault for fault in faults if not fault.blocks.isdisjoint(own)]
            self.live.update(own)
            self.pool.start(worker, self.assignments.sites[worker])
            self.post(worker, self._first_order(own, aimed, restarted))

    def go(self, blocks: Collection[int]) -> None:
        for worker, own in self.assignments.by_worker(blocks).items():
            self.post(worker, self.addresses(own, self.assignments.peers_of(own)))
            self.post(worker, control.Go(own))

    def addresses(self, blocks: list[int], peers: Iterable[int]) -> control.Addresses:
        """Of those peers of the blocks that are up or down."""
        assignments, addresses = self.assignments, self.pool.addresses
        homes = {p: assignments.workers[p] for p in peers if p in assignments.workers}
        return control.Addresses(
            blocks,
            {
                peer: addresses.get(at) if peer in self.up else None
                for peer, at in homes.items()
                if peer in self.up or peer in self.down
            },
            {peer: assignments.sites[at] for peer, at in homes.items() if self.pool.secured},
        )

    def take_due_restarts(self) -> list[int]:
        """The blocks whose pause is over."""
        blocks = sorted(block for block, due in self._restarting.items() if due)
        for block in blocks:
            del self._restarting[block]
        return blocks

    def _first_order(
        self, blocks: list[int], faults: list[Fault], restarted: bool
    ) -> control.Order:
        raise NotImplementedError

    async def _in_background(self) -> None:
        raise NotImplementedError

    def _note(self, worker: int, report: control.States) -> None:
        raise NotImplementedError

    def _describe(self, worker: int, failed: control.Failed) -> str:
        return printable(failed.reason)

    def _forget(self, block: int) -> None:
        """It has left."""
        self.live.discard(block)
        self.up.discard(block)
        for facts in (self.down, self._fatal, self._backoffs, self._restarting):
            facts.pop(block, None)

    def _enqueue(self, worker: int, order: control.Order | None) -> None:
        if worker not in self._outboxes:
            self.tasks.start_soon(self._send, worker, self._outboxes.setdefault(worker, deque()))
        self._outboxes[worker].append(order)

    async def _send(self, worker: int, orders: deque[control.Order | None]) -> None:
        while orders:
            if order := orders.popleft():
                await self.pool.send(worker, order)
            else:
                self.pool.dismiss(worker)
        if self._outboxes.get(worker) is orders:
            del self._outboxes[worker]

    def _hear(self, worker: int, report: control.States | control.Failed) -> None:
        self._require_its_own(worker, report)
        if isinstance(report, control.Failed):
            raise self.pool.blame(worker, self._describe(worker, report))
        for effect in report.effects:
            self.effects.append(effect)
            fault = self.deployment.layout.faults[effect.fault]
            if fault.kind in (Kind.CRASH, Kind.RESTART):
                self._fatal[effect.block] = fault
            elif fault.kind is Kind.PAUSE and self.pool.setup.real_signals:
                self.pool.wake_later(worker, fault.duration)
        self._note(worker, report)
        self.announce()

    def _require_its_own(self, worker: int, report: control.States | control.Failed) -> None:
        """A worker speaks for the agents that were placed on it, and for no others."""
        if isinstance(report, control.Failed):
            blocks = [] if report.block is None else [report.block]
        else:
            blocks = [state.block for state in report.states]
            blocks += [each.block for each in report.reports]
            blocks += [effect.block for effect in report.effects]
            blocks += [change.block for change in report.changes]
        departed = worker if self._serving else None  # A block that has left may have a last word.
        own = all(self.assignments.workers.get(block, departed) == worker for block in blocks)
        require(own, Offence.WRONG_SITE, "it spoke for agents that are not its own")

    def _hear_of_exit(self, worker: int, cause: str) -> None:
        self._outboxes.pop(worker, deque()).clear()
        if worker in self.assignments.sites:  # Or else it was dismissed.
            self._lose(
                [b for b in sorted(self.live) if self.assignments.workers[b] == worker], cause
            )

    def _lose(self, blocks: Collection[int], cause: str | None) -> None:
        for block in blocks:
            self.live.discard(block)
            self.up.discard(block)
            fault = self._fatal.pop(block, None)
            planned = f"crashed by fault {fault.number + 1}" if fault else None
            self.down[block] = ": ".join(filter(None, (planned, cause)))
            if self._should_restart(block, fault):
                self._restarting[block] = False
                site = self.assignments.sites[self.assignments.workers[block]]
                self.tasks.start_soon(self._pause_before_restart, block, site, fault)
        self.announce()

    def _should_restart(self, block: int, fault: Fault | None) -> bool:
        """A service's block that was only cut off always comes back, with or without a journal."""
        if fault:
            return fault.kind is Kind.RESTART
        crashed = self.assignments.workers[block] in self.pool.crashed
        return self._serving and (self.pool.setup.state is not None or not crashed)

    async def _pause_before_restart(self, block: int, site: int, fault: Fault | None) -> None:
        backoff = Backoff(self.deployment.patience, *RESTART_PATIENCES)
        backoff = self._backoffs.setdefault(block, backoff)
        await trio.sleep(fault.duration if fault else backoff.next_pause())
        while self._serving and block in self._restarting:
            if await self.pool.regain(site):
                break
            await trio.sleep(backoff.next_pause())
        if block in self._restarting:
            self._restarting[block] = True
            self.announce()
