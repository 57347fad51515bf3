"""The supervisor: it starts workers, gives them their inputs, follows them, and restarts the dead.

It relays no algorithm's data and paces no round. `run.py` and `serving/supervisor.py` extend it.
"""

from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial

import trio
from msgspec.structs import replace

from fairmesh.errors import RunError, printable, quote_some
from fairmesh.planning.deployment import Deployment
from fairmesh.running.fault_report import agent_names
from fairmesh.running.pool import Pool
from fairmesh_protocol.arrays import NO_INTS, union
from fairmesh_protocol.errors import Offence, require
from fairmesh_protocol.holdings import LocalInput
from fairmesh_protocol.messages import Epoch
from fairmesh_runtime.agent.loop import State
from fairmesh_runtime.faults.kinds import Effect, Fault, Kind
from fairmesh_runtime.processes import control
from fairmesh_runtime.transport.backoff import Backoff

RESTART_PATIENCES = (0.01, 3)  # The shortest and the longest pause.


@dataclass
class Assignments:
    inputs: dict[int, LocalInput]  # By block.
    workers: dict[int, int]  # By block.
    sites: dict[int, int]  # By worker.

    def peers_of(self, blocks: Iterable[int]) -> set[int]:
        inputs = filter(None, map(self.inputs.get, blocks))
        return {peer for local in inputs for peer in local.block.peers}

    def by_worker(self, blocks: Iterable[int]) -> dict[int, list[int]]:
        grouped = defaultdict(list)
        for block in sorted(blocks):
            grouped[self.workers[block]].append(block)
        return grouped


class Supervisor:
    """Its orders come from one task, which waits for `news`."""

    def __init__(
        self, deployment: Deployment, pool: Pool, assignments: Assignments, setup: control.Setup
    ) -> None:
        self.deployment, self.pool, self.assignments = deployment, pool, assignments
        pool.setup = replace(setup, real_signals=deployment.layout.mode == "processes")
        pool.on_report, pool.on_exit = self._hear, self._hear_of_exit
        self.states: dict[int, State] = {}  # By block, for those that are up.
        self.down: dict[int, str] = {}  # With the cause.
        self.effects: list[Effect] = []  # Of the plan's faults.
        self.expected: dict[int, int] = {}  # The epoch that each block is to play.
        self.news = trio.Event()
        self._sent: dict[int, list[LocalInput]] = {}  # By live block: what it may yet report on.
        self._serving = setup.service is not None
        self._fatal: dict[int, Fault] = {}
        self._backoffs: dict[int, Backoff] = {}
        self._restarting: dict[int, bool] = {}  # By block: whether its pause is over.

    @asynccontextmanager
    async def started(self, journaled: Collection[int] = ()) -> AsyncIterator[None]:
        """Every block has its input and stands still, or is down. No process is left afterwards."""
        inputs, workers = self.assignments.inputs, self.assignments.workers
        async with (
            self.pool.running(self.assignments.sites, journaled),
            trio.open_nursery() as self.tasks,
        ):
            self.tasks.start_soon(self._in_background)
            await self.send_inputs(list(inputs), faults=self.deployment.layout.faults)
            self.require_survivors()
            await self.pool.require_reachable(
                (workers[block], workers[peer])
                for block in inputs
                for peer in inputs[block].block.peers
            )
            yield
            self.tasks.cancel_scope.cancel()

    def require_survivors(self) -> None:
        if not self.states and not self.effects:
            cause = next(iter(self.down.values()), "")
            raise RunError(f"every agent was lost: {cause}{self.pool.advice_on_total_loss}")

    async def wait_until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self.news = trio.Event()
            await self.news.wait()

    async def send(self, worker: int, order: control.Order) -> None:
        await self.pool.send(worker, order)

    async def send_inputs(
        self,
        blocks: Collection[int],
        leaving: Collection[int] = (),
        faults: Sequence[Fault] = (),
        restarted: bool = False,
    ) -> None:
        """Starts any worker that is needed. Returns once each block has acted, or is down."""
        assignments, leaving = self.assignments, self._sent.keys() & leaving
        async with trio.open_nursery() as nursery:
            for worker, own in assignments.by_worker([*blocks, *leaving]).items():
                inputs = [assignments.inputs[block] for block in own if block not in leaving]
                if restarted:  # It may have given away whatever even shares it began with.
                    inputs = [replace(local, founded=NO_INTS) for local in inputs]
                for local in inputs:
                    self._sent.setdefault(local.block.id, []).append(local)
                aimed = [fault for fault in faults if not fault.blocks.isdisjoint(own)]
                order = control.Inputs(inputs, sorted(leaving.intersection(own)), aimed, restarted)
                self.pool.start(worker, assignments.sites[worker])
                nursery.start_soon(self.send, worker, order)
        for block in (*blocks, *leaving):
            await self.wait_until(partial(self._has_acted, block))

    async def go(self, blocks: Collection[int], cold: bool, leaving: Collection[int] = ()) -> None:
        """Have these blocks play an epoch."""
        up = [block for block in blocks if block in self.states]
        await self.send_addresses({*up, *self.assignments.peers_of(up)})
        finished = (state.epoch.number for state in self.states.values() if state.epoch)
        epoch = Epoch(1 + max((*finished, *self.expected.values()), default=0), cold)
        self.expected.update(dict.fromkeys(up, epoch.number))
        for worker, own in self.assignments.by_worker([*up, *leaving]).items():
            await self.send(worker, control.Go(epoch, own))

    async def send_addresses(self, blocks: Collection[int]) -> None:
        """Tell these blocks where their peers are."""
        assignments, addresses = self.assignments, self.pool.addresses
        for worker, own in assignments.by_worker(self._sent.keys() & blocks).items():
            peers = assignments.peers_of(own) & assignments.workers.keys()
            homes = {peer: assignments.workers[peer] for peer in peers}
            order = control.Addresses(
                {
                    peer: addresses.get(at) if peer in self._sent else None
                    for peer, at in homes.items()
                },
                {peer: assignments.sites[at] for peer, at in homes.items() if self.pool.secured},
            )
            await self.pool.send(worker, order)

    async def restart_due(self) -> list[int]:
        """Start the blocks whose pause is over again, in new workers if need be."""
        blocks = sorted(block for block, due in self._restarting.items() if due)
        for block in blocks:
            del self._restarting[block]
        await self.send_inputs(blocks, restarted=True)
        return blocks

    def forget(self, block: int) -> None:
        """It has left."""
        for facts in (self.states, self.down, self.expected, self._backoffs, self._restarting):
            facts.pop(block, None)

    async def _in_background(self) -> None:
        raise NotImplementedError

    def _has_acted(self, block: int) -> bool:
        if block not in self._sent:
            return True
        state, local = self.states.get(block), self.assignments.inputs.get(block)
        return bool(state and local and state.revision == local.revision)

    def _hear(self, worker: int, report: control.States | control.Failed) -> None:
        self._require_its_own(worker, report)
        if isinstance(report, control.Failed):
            raise self.pool.blame(worker, self._describe(worker, report))
        self._note(worker, report)
        self.news.set()

    def _require_its_own(self, worker: int, report: control.States | control.Failed) -> None:
        """A worker speaks for the agents that were placed on it, and for no others."""
        if isinstance(report, control.Failed):
            blocks = [] if report.block is None else [report.block]
        else:
            blocks = [state.block for state in report.states]
            blocks += [effect.block for effect in report.effects]
            blocks += [change.block for change in report.changes]
        departed = worker if self._serving else None  # A block that has left may have a last word.
        own = all(self.assignments.workers.get(block, departed) == worker for block in blocks)
        require(own, Offence.WRONG_SITE, "it spoke for agents that are not its own")

    def _note(self, worker: int, report: control.States) -> list[tuple[LocalInput, State]]:
        """Returns the states that have values, each with the input that they are for."""
        for effect in report.effects:
            self.effects.append(effect)
            fault = self.deployment.layout.faults[effect.fault]
            if fault.kind in (Kind.CRASH, Kind.RESTART):
                self._fatal[effect.block] = fault
            elif fault.kind is Kind.PAUSE and self.pool.setup.real_signals:
                self.pool.wake_later(worker, fault.duration)
        noted = []
        for state in (state for state in report.states if state.block in self._sent):
            if state.values is not None:
                sent = self._sent[state.block]
                sent[:] = [local for local in sent if local.revision >= state.revision]
                fitting = sent and len(state.values) == len(sent[0].block.agents)
                require(fitting, Offence.MALFORMED, "too many or few values")
                self.states[state.block] = state
                self.down.pop(state.block, None)
                noted.append((sent[0], state))
            elif state.busy:  # It has left.
                del self._sent[state.block]
            else:
                self._lose([state.block], None)
        return noted

    def _describe(self, worker: int, failed: control.Failed) -> str:
        if failed.round is None:
            return printable(failed.reason)
        assignments = self.assignments
        blocks = (
            assignments.by_worker(assignments.inputs)[worker]
            if failed.block is None
            else [failed.block]
        )
        agents = union(assignments.inputs[block].block.agents for block in blocks)
        names = agent_names(self.deployment.instance, agents)
        who = f"{'agent' if len(names) == 1 else 'the worker of'} {quote_some(names)}"
        when = f"in round {failed.round}" if failed.round else "to start"
        return f"{who} failed {when}: {printable(failed.reason)}"

    def _hear_of_exit(self, worker: int, cause: str) -> None:
        self._lose([b for b in self._sent if self.assignments.workers[b] == worker], cause)

    def _lose(self, blocks: Collection[int], cause: str | None) -> None:
        for block in blocks:
            for facts in (self._sent, self.states, self.expected):
                facts.pop(block, None)
            fault = self._fatal.pop(block, None)
            planned = f"crashed by fault {fault.number + 1}" if fault else None
            self.down[block] = ": ".join(filter(None, (planned, cause)))
            if fault.kind is Kind.RESTART if fault else self.pool.setup.state is not None:
                self._restarting[block] = False
                self.tasks.start_soon(self._pause_before_restart, block, fault)
        self.news.set()

    async def _pause_before_restart(self, block: int, fault: Fault | None) -> None:
        backoff = Backoff(self.deployment.patience, *RESTART_PATIENCES)
        backoff = self._backoffs.setdefault(block, backoff)
        site = self.assignments.sites[self.assignments.workers[block]]
        await trio.sleep(fault.duration if fault else backoff.next_pause())
        while self._serving and block in self._restarting:
            if await self.pool.regain(site):
                break
            await trio.sleep(backoff.next_pause())
        if block in self._restarting:
            self._restarting[block] = True
            self.news.set()
