"""A worker: it runs an agent loop for each of its blocks, takes orders, and reports their states.

The modes differ only in how agents are dealt out: one worker with a block for every agent, a
worker for every agent, or a few workers with one large block each.
"""

import time
from collections import defaultdict
from collections.abc import AsyncIterable, Awaitable, Callable
from contextlib import ExitStack
from io import BytesIO
from typing import IO

import numpy as np
import trio

from fairmesh_protocol.arrays import Floats
from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.holdings import LocalInput
from fairmesh_protocol.shares import Shares
from fairmesh_runtime.agent.callbacks import CallbackRunner, by_name
from fairmesh_runtime.agent.journal import Journal, RunJournal, journal_path, open_journal
from fairmesh_runtime.agent.loop import AgentLoop, State
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.faults.injector import FaultInjector, SignalSelf
from fairmesh_runtime.faults.kinds import Effect, Kind
from fairmesh_runtime.processes import control

LOCK_PATIENCES = 2  # An earlier incarnation ends within one patience of losing the launcher.
PROGRESS_SECONDS = 0.25


class Worker:
    clock: Callable[[], float] = staticmethod(time.monotonic)

    def __init__(
        self,
        setup: control.Setup,
        environment: Environment,
        signal_self: SignalSelf | None = None,
        journal_file: IO[bytes] | None = None,  # For a run's block that may restart with us.
    ) -> None:
        self._setup, self._environment, self._signal_self = setup, environment, signal_self
        environment.serving = setup.service is not None
        self.loops: dict[int, AgentLoop] = {}
        self.failed: AgentLoop | None = None  # The one that raised an error.
        self._crashed: set[int] = set()  # An input that was on its way must not revive them.
        self._journal_files: dict[int, IO[bytes]] = defaultdict(lambda: journal_file or BytesIO())
        code = setup.on_value
        self._callbacks = CallbackRunner(code.function, lambda: self._news.set()) if code else None
        self._holds = control.Holds([], [])
        self._published: dict[int, State] = {}
        self._unsent: dict[int, State] = {}
        self._effects: list[Effect] = []
        self._changes: list[control.Change] = []
        self._progress: tuple[int, float] | None = None
        self._news, self._ack = trio.Event(), trio.Event()
        self._in_force = trio.Event()  # Set once the launcher has applied what is now unsent.

    async def run(
        self,
        orders: AsyncIterable[control.Order],
        send: Callable[[control.States], Awaitable[None]],
    ) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._report, send)
            if self._callbacks:
                nursery.start_soon(self._callbacks.run)
            if not self._environment.serving:
                nursery.start_soon(self._follow_progress)
            async for order in orders:
                self._obey(order, nursery)

    def take_report(self, states: list[State]) -> control.States:
        callbacks = self._callbacks.report() if self._callbacks else None
        report = control.States(states, self._effects, self._changes, self._progress, callbacks)
        self._effects, self._changes = [], []
        return report

    def _obey(self, order: control.Order, nursery: trio.Nursery) -> None:
        addresses, sites = self._environment.addresses, self._environment.endpoint.sites
        match order:
            case control.Inputs():
                for local in order.inputs:
                    if loop := self.loops.get(local.block.id):
                        loop.update(local)
                    elif order.restarted or local.block.id not in self._crashed:
                        nursery.start_soon(self._run_block, local, order)
                for block in self.loops.keys() & order.leaving:
                    self.loops[block].leave()
                    if self._setup.state is not None:
                        journal_path(self._setup.state, block).unlink(missing_ok=True)
            case control.Addresses():
                moved = {b for b, at in order.addresses.items() if addresses.get(b, at) != at}
                addresses.update(order.addresses)
                sites.update(order.sites)
                for loop in self.loops.values():
                    for peer in moved & loop.peers.links.keys():
                        loop.peers.note_new_address(peer)
            case control.Go():
                for block in filter(self.loops.__contains__, order.blocks):
                    self.loops[block].go(order.epoch)
                peers = {p for loop in self.loops.values() for p in loop.epochs.local.block.peers}
                for block in addresses.keys() - peers:
                    del addresses[block]
                    sites.pop(block, None)
            case control.Retire() if self._callbacks:
                nursery.start_soon(self._callbacks.retire, order.agents)
            case control.Holds():
                self._holds = order
            case control.Ack():
                self._ack.set()

    async def _run_block(self, local: LocalInput, order: control.Inputs) -> None:
        block, injector = local.block.id, None
        faults = [fault for fault in order.faults if block in fault.blocks]
        if faults or self._setup.traced:
            trace = self._trace if self._setup.traced else None
            injector = FaultInjector(block, faults, self._note_effect, trace, self._signal_self)
        with ExitStack() as stack:
            if self._setup.service is not None:
                journal = await self._open_journal(block, self._setup.service, stack)
            elif order.restarted or any(fault.kind is Kind.RESTART for fault in faults):
                journal = RunJournal(self._journal_files[block], order.restarted)
            else:
                journal = Journal()
            loop = AgentLoop(local, self._environment, journal, self._publish, injector)
            self.loops[block], self._environment.alone = loop, not self.loops
            try:
                await loop.run()
            except* Exception:
                self.failed = self.failed or loop
                raise
        if loop.state.values is None and not loop.state.busy:
            self._crashed.add(block)
        del self.loops[block], self._published[block]
        self._environment.alone = len(self.loops) == 1

    async def _open_journal(self, block: int, service: bytes, stack: ExitStack) -> Journal:
        if (folder := self._setup.state) is None:
            return Journal()
        with trio.move_on_after(LOCK_PATIENCES * self._environment.patience):
            while True:
                try:
                    return stack.enter_context(open_journal(folder, block, service))
                except BlockingIOError:
                    await trio.sleep(0.1)
        raise LocalError(f"another process uses {folder}. Name another --state")

    def _note_effect(self, effect: Effect) -> None:
        self._effects.append(effect)
        self._news.set()

    def _trace(self, block: int, values: Floats) -> None:
        self._changes.append(control.Change(self.clock(), block, values))

    async def _publish(self, local: LocalInput, state: State, shares: Shares) -> None:
        before, self._published[state.block] = self._published.get(state.block), state
        changed = before is None or _values(before) != _values(state)
        if changed and self._callbacks:
            await self._callbacks.apply(by_name(local, state.values))
        if changed or (before and (before.busy, before.epoch) != (state.busy, state.epoch)):
            self._unsent[state.block] = state
            self._news.set()
        if changed and self._setup.acknowledged and state.values is not None:
            await self._in_force.wait()
        stuck = {*self._holds.agents, *(self._callbacks.stuck if self._callbacks else ())}
        names = local.block.names.agents if stuck and local.block.names else {}
        shares.stuck = np.array([v for v, name in names.items() if name in stuck], np.int64)
        shares.frozen = np.array(self._holds.resources, np.int64)

    async def _report(self, send: Callable[[control.States], Awaitable[None]]) -> None:
        while True:
            await self._news.wait()
            states, self._unsent = list(self._unsent.values()), {}
            in_force, self._in_force = self._in_force, trio.Event()
            self._news, self._ack = trio.Event(), trio.Event()
            await send(self.take_report(states))
            if states and self._setup.acknowledged:
                await self._ack.wait()
            in_force.set()

    async def _follow_progress(self) -> None:
        while True:
            await trio.sleep(PROGRESS_SECONDS)
            if loops := self.loops.values():
                slowest = min(loop.epochs.participant.round for loop in loops)
                progress = slowest, sum(loop.work_done for loop in loops) / len(loops)
                if progress != self._progress:
                    self._progress = progress
                    self._news.set()


def _values(state: State) -> tuple[int, bytes | None]:
    return state.revision, None if state.values is None else state.values.tobytes()
