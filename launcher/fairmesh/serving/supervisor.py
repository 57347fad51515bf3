"""The launcher's part in a service: it delivers revisions, restarts the dead and reports results.

As in a run, it relays no algorithm's data and paces no round. It only sees to it that all who must
lower their values have done so before anyone counts on that.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import partial

import trio
from msgspec.structs import replace

from fairmesh.errors import InputError, RunError, printable, service_log
from fairmesh.running.restarts import Restarter
from fairmesh.serving.board import Board
from fairmesh.serving.brief import Brief, Crew
from fairmesh.serving.callbacks import Callbacks
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.patches import Revision
from fairmesh.serving.results import Herald
from fairmesh_protocol.arrays import NO_INTS
from fairmesh_protocol.errors import AgentError, first_error
from fairmesh_protocol.messages import Epoch
from fairmesh_protocol.recount import LocalInput
from fairmesh_runtime.agent.callbacks import by_name
from fairmesh_runtime.faults.kinds import Effect, Fault, Kind
from fairmesh_runtime.processes import orders
from fairmesh_runtime.transport.backoff import Backoff

STORE_PATIENCES = (0.01, 0.2)  # The shortest and the longest pause before writing again.


class ServiceSupervisor:
    _nursery: trio.Nursery  # While it runs.

    def __init__(self, first: Revision, roster: InputTracker, brief: Brief) -> None:
        """The roster has been revised for `first` already."""
        self.revision = self._latest = self._in_force = first
        self._roster, self._brief = roster, brief
        self.board = Board(roster, brief.algorithm)
        self._callbacks = Callbacks(roster, brief, lambda: self._news.set())
        self._herald = Herald(self.board, brief, self._callbacks)
        self._restarter = Restarter(self.board, brief, lambda: self._news.set())
        self._told: dict[int, LocalInput] = {}  # What each block's coming states will be about.
        self._outdated: dict[int, LocalInput] = {}  # And those that may be under way still.
        self._leaving: set[int] = set()
        self._fatal: dict[int, Fault] = {}
        self._news, self._delivered_at = trio.Event(), 0.0
        self._flushing, self._flushed = False, trio.Event()

    def offer(self, revision: Revision) -> None:
        self._latest = revision
        self._news.set()

    async def flush(self) -> None:
        """Returns once every value fits the latest revision. A service should not stop before."""
        if self._in_force is not self._latest:
            self._flushing = True
            self._news.set()
            await self._flushed.wait()

    async def run(self, crew: Crew) -> None:
        self._crew = crew
        try:
            async with trio.open_nursery() as self._nursery:
                self._nursery.start_soon(self._callbacks.run)
                self._nursery.start_soon(self._herald.run)
                await self._deliver(list(self._roster.inputs.values()), [], first=True)
                while True:
                    await self._step()
        except* AgentError as errors:
            error = first_error(errors)
            raise RunError(printable(str(error))) from error.__cause__

    async def _step(self) -> None:
        self._news = news = trio.Event()
        if self._restarter.due:
            await self._revive()
        if self._callbacks.take_returned():
            self._dismiss_idle()
            # Thorough, so that it comes to the same values, and calls no slow callback again.
            await self._go(list(self.board.states), cold=True)
        await self._review()
        # Patches wait for the last to settle, so that a stream of them starves no epoch.
        waiting = self._latest is not self.revision
        overdue = self._delivered_at + self._brief.patience if waiting else math.inf
        if waiting and (self._herald.idle or self._flushing or trio.current_time() >= overdue):
            await self._revise(self._latest)
        elif self._flushing:
            self._flushed.set()
        if news is self._news:
            with trio.move_on_at(min(overdue, self._callbacks.deadline)):
                await news.wait()

    async def send(self, worker: int, order: orders.Order) -> None:
        if holds := self._callbacks.new_holds(worker):
            await self._crew.send(worker, holds)
        await self._crew.send(worker, order)

    async def hear(self, worker: int, report: orders.States) -> None:
        """Reports of one worker must come one at a time, and before the news of its end."""
        for effect in report.effects:
            self._note_effect(worker, effect)
        if report.callbacks:
            self._callbacks.note(worker, report.callbacks)
        states: list[orders.State] = []
        values: dict[str, float] = {}
        for state in report.states:
            told = self._told.get(state.block)
            if told is None or self._roster.workers.get(state.block) != worker:
                continue
            if state.values is None and state.block not in self._leaving:
                self._lose([state.block], "it crashed")
                continue
            told = told if state.revision == told.revision else self._outdated[state.block]
            if state.values is not None and len(state.values) != len(told.block.agents):
                raise RunError("a worker reported too many or too few values")
            states.append(state)
            values |= {} if self._brief.on_value is None else by_name(told, state.values)
        await self._callbacks.apply(values)
        for state in states:
            self.board.changes += 1
            if state.values is None:
                del self._told[state.block]
            else:
                self.board.note(state)
        self._news.set()

    def hear_of_end(self, worker: int, cause: str) -> None:
        self._callbacks.forget(worker)
        if blocks := [b for b in self._told if self._roster.workers[b] == worker]:
            self._lose(blocks, cause)

    def _note_effect(self, worker: int, effect: Effect) -> None:
        self.board.effects.append(effect)
        fault = self._brief.faults[effect.fault]
        if fault.kind in (Kind.CRASH, Kind.RESTART):
            self._fatal[effect.block] = fault
        elif fault.kind is Kind.PAUSE:
            self._crew.note_pause(worker, fault.duration)

    def _lose(self, blocks: Collection[int], cause: str) -> None:
        for block in blocks:
            self._told.pop(block, None)
            self.board.forget(block)
            fault = self._fatal.pop(block, None)
            self.board.down[block] = f"crashed by fault {fault.number + 1}" if fault else cause
            self._nursery.start_soon(self._restarter.await_return, block, fault, self._crew)
        self.board.changes += 1
        self._news.set()
        self._nursery.start_soon(self._tell_whereabouts, self._roster.peers_of(blocks))

    async def _revive(self) -> None:
        blocks = self._restarter.take_due()
        # Whatever it founded, it may have given away since.
        inputs = [replace(self._roster.inputs[block], founded=NO_INTS) for block in blocks]
        await self._inform(inputs, [], [])
        await self._callbacks.retire_leavers(self._crew)
        await self._go(blocks, cold=True)

    async def _revise(self, revision: Revision) -> None:
        revise = partial(
            self._roster.revise, revision.instance, revision.number, {*self.board.down}
        )
        changed, leaving = await self._brief.aside(revise)
        await self._store_membership()
        self.revision = revision
        await self._deliver(changed, leaving)

    async def _store_membership(self) -> None:
        """No block may hear of an id or a home that a restart would not know of."""
        backoff, warned = Backoff(self._brief.patience, *STORE_PATIENCES), False
        while store := self._brief.store:
            try:
                await self._brief.aside(partial(store.keep, self._roster.members))
                return
            except InputError as error:
                if not warned:
                    service_log.warning("%s Until then, accepted patches wait.", error)
                warned = True
                await trio.sleep(backoff.next_pause())

    async def _deliver(
        self, changed: list[LocalInput], leaving: list[int], first: bool = False
    ) -> None:
        board, self._leaving = self.board, set(leaving)
        board.start_counting()
        reachable = [told for told in changed if told.block.id not in board.down]
        await self._inform(reachable, leaving, self._brief.faults if first else [])
        if first:
            await self._require_started()
        await self._callbacks.retire_leavers(self._crew)
        for block in leaving:
            board.forget(block)
            self._restarter.forget(block)
        await self._review()
        affected = [*(told.block.id for told in changed), *leaving]
        await self._go(affected, cold=first or not board.whole)
        self._dismiss_idle()
        self._leaving, self._delivered_at = set(), trio.current_time()
        self._in_force = self.revision

    def _dismiss_idle(self) -> None:
        for worker in self._roster.release(self._callbacks.busy_workers):
            self._crew.dismiss(worker)

    async def _require_started(self) -> None:
        if not self.board.states and not self.board.effects:
            raise RunError(f"every agent was lost: {next(iter(self.board.down.values()), '')}")
        workers, inputs = self._roster.workers, self._roster.inputs
        pairs = {(workers[b], workers[peer]) for b in inputs for peer in inputs[b].block.peers}
        await self._crew.require_open(pairs)

    async def _inform(
        self, inputs: list[LocalInput], leaving: list[int], faults: Sequence[Fault]
    ) -> None:
        """Returns once each of these blocks has acted on it and paused, or is down."""
        parcels: dict[int, orders.Inputs] = defaultdict(lambda: orders.Inputs([], [], list(faults)))
        for told in inputs:
            parcels[self._roster.workers[told.block.id]].inputs.append(told)
        for block in self._told.keys() & leaving:
            parcels[self._roster.workers[block]].leaving.append(block)

        async def hand_over(worker: int, parcel: orders.Inputs) -> None:
            blocks = {told.block.id: told for told in parcel.inputs}
            if worker not in self._crew.addresses:
                if self._told.keys() & {*blocks, *parcel.leaving}:
                    return  # The news of its end is on the way.
                if cause := await self._crew.hire(worker, self._roster.sites[worker]):
                    self._lose(blocks, cause)
                    return
            self._outdated.update({b: self._told[b] for b in self._told.keys() & blocks})
            self._told.update(blocks)
            await self.send(worker, parcel)

        async with trio.open_nursery() as nursery:
            for worker, parcel in parcels.items():
                nursery.start_soon(hand_over, worker, parcel)
        pending = [*(told.block.id for told in inputs), *leaving]
        while pending := [block for block in pending if not self._has_acted(block)]:
            self._news = trio.Event()
            await self._news.wait()
        self._outdated.clear()
        self._news.set()

    def _has_acted(self, block: int) -> bool:
        if block not in self._told:
            return True
        state, told = self.board.states.get(block), self._roster.inputs.get(block)
        return bool(state and told and state.revision == told.revision)

    async def _go(self, blocks: Collection[int], cold: bool) -> None:
        up = [block for block in blocks if block in self.board.states]
        await self._tell_whereabouts({*up, *self._roster.peers_of(up)})
        epoch = Epoch(self.board.latest_epoch + 1, cold)
        self.board.expected.update(dict.fromkeys(up, epoch.number))
        for worker, some in self._roster.by_worker([*up, *self._leaving]).items():
            await self.send(worker, orders.Go(epoch, some))

    async def _tell_whereabouts(self, blocks: Collection[int]) -> None:
        roster = self._roster
        for worker, some in roster.by_worker(self._told.keys() & blocks).items():
            peers = roster.peers_of(some) & roster.workers.keys()
            homes = {peer: roster.workers[peer] for peer in peers}
            addresses = {
                peer: self._crew.addresses.get(home) if peer in self._told else None
                for peer, home in homes.items()
            }
            sites = {peer: roster.sites[home] for peer, home in homes.items() if self._crew.secured}
            await self._crew.send(worker, orders.Whereabouts(addresses, sites))

    async def _review(self) -> None:
        if await self._herald.review(self.revision):
            await self._go(list(self.board.states), cold=True)
