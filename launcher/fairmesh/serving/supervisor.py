"""The supervisor of a service: it brings each patch to the blocks that it concerns.

No block waits for another's update. Only a row that an agent has left is held up, until that agent
has stopped using it.
"""

import math
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import trio

from fairmesh.errors import RunError, printable
from fairmesh.planning.deployment import Deployment
from fairmesh.running.pool import Pool
from fairmesh.running.supervisor import Supervisor
from fairmesh.running.tracing import Trace
from fairmesh.serving.callbacks import CallbackMonitor
from fairmesh.serving.change_feed import ChangeFeed
from fairmesh.serving.departures import Departure
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.losses import Losses
from fairmesh.serving.patches import Revision
from fairmesh.serving.reports import Reports
from fairmesh.serving.results import Snapshot, Standing
from fairmesh.serving.service_trace import ServiceTrace
from fairmesh.serving.store import Store
from fairmesh.serving.store_monitor import StoreMonitor
from fairmesh_protocol.errors import AgentError, first_error
from fairmesh_runtime.agent.callbacks import Offload, OnValue
from fairmesh_runtime.agent.report import Report
from fairmesh_runtime.agent.user_code import Function
from fairmesh_runtime.faults.kinds import Fault
from fairmesh_runtime.processes import control
from fairmesh_runtime.processes.call_log import noting_calls


@dataclass(frozen=True)
class ServiceSettings:
    offload: Offload  # Runs work that takes long.
    own_callback: OnValue | None = None  # Either this,
    workers_callback: Function | None = None  # or this.
    state: str | None = None  # With a state folder, blocks that crash are restarted too.
    store: Store | None = None
    trace: Trace | None = None


class ServiceSupervisor(Supervisor):
    """Only the task of `run` changes the inputs and the registry."""

    def __init__(
        self, deployment: Deployment, pool: Pool, inputs: InputTracker, settings: ServiceSettings
    ) -> None:
        own, trace = settings.own_callback, settings.trace
        if own and trace:
            own = noting_calls(own, trace.note_call)
        setup = control.Setup(
            service=inputs.registry.service,
            state=settings.state,
            on_value=settings.workers_callback,
            traced=bool(trace and settings.workers_callback),
            acknowledged=bool(own or trace),
        )
        super().__init__(deployment, pool, inputs, setup)
        self.inputs, self.reports, self._settings = inputs, Reports(), settings
        self.on_change: Callable[[], None] = lambda: None
        self.feed = ChangeFeed(inputs, self.reports)
        self.going = False  # Whether the first blocks have started.
        self._callbacks = CallbackMonitor(self, inputs.registry, own, settings.offload)
        self._trace = trace and ServiceTrace(trace, deployment.instance, inputs.revision)
        self._storing = settings.store and StoreMonitor(self, settings.store, settings.offload)
        self._offered: deque[Revision] = deque()
        self._arrived: set[int] = set()  # Blocks that are up, and have yet to be told to go.
        self._applying: dict[int, Sequence[Report]] = {}  # With our own callback, by worker.
        self._losses = Losses(inputs, deployment.patience)

    @property
    def in_force(self) -> bool:
        """Whether the values of all blocks that are up fit the latest patch."""
        pending = self._offered or self.inputs.untold or self.reports.awaited
        return self.going and bool(self.up) and not pending

    @property
    def halted(self) -> bool:
        """Whether every agent is lost, and none will be restarted."""
        return self.going and not (self.live or self._restarting or self._offered)

    @property
    def leaving(self) -> bool:
        """Whether an agent that has left a row may still be using it, and is not stuck."""
        return not self.inputs.departures.pending.keys() <= {*self._callbacks.stuck}

    @property
    def standing(self) -> Standing:
        waiting = self._applying or self._callbacks.returned or self._deadline < math.inf
        settled = self.in_force and self.reports.quiet and not (waiting or self.leaving)
        stuck, losses = self._callbacks.stuck, self._losses.changes
        return Standing(self.inputs.revision, settled, stuck, losses, self._trouble(stuck))

    @property
    def _deadline(self) -> float:
        """When results next stop waiting for a stuck callback or a restart, if they are waiting."""
        return min(self._callbacks.deadline, self._losses.deadline(self._restarting))

    def _trouble(self, stuck: Collection[str]) -> str | None:
        if self.going and not self.up:
            return "no agent is running, so nothing is enforced."
        if stuck and all(self.inputs.agents[block].issubset(stuck) for block in self.up):
            return "the callback of every agent that runs is stuck, so nothing is enforced."
        return self._settings.store.trouble if self._settings.store else None

    def snapshot(self) -> Snapshot:
        facts = (self.down, self._losses.returned, self.effects)
        return Snapshot(self.standing, self.inputs, self.reports, *facts)

    async def flush(self) -> None:
        """Returns once every value fits the latest patch. A service should not stop before."""
        if self.going:
            await self.wait_until(lambda: self.halted or (self.in_force and not self.leaving))

    def offer(self, revision: Revision) -> None:
        self._offered.append(revision)
        self.announce()

    async def run(self) -> None:
        async with self.started():
            self.going = True
            if self._storing:
                self.tasks.start_soon(self._storing.run)
            while True:
                news = self._news
                self._revise()
                self._end_departures()
                if self._storing:
                    await self._storing.keep(self.inputs.registry, self._tell_watchers)
                else:
                    self.inputs.registry.changes.clear()
                self._dispatch()
                deadline = self._deadline  # First, or it could pass unseen.
                self._tell_watchers()
                with trio.move_on_at(deadline):
                    await news.wait()

    def post(self, worker: int, order: control.Order) -> None:
        if stuck := self._callbacks.news_for(worker):
            super().post(worker, stuck)
        super().post(worker, order)

    async def _in_background(self) -> None:
        try:
            await self._callbacks.run()
        except* AgentError as errors:
            error = first_error(errors)
            raise RunError(printable(str(error))) from error.__cause__

    def _tell_watchers(self) -> None:
        standing, in_force = self.standing, self.in_force
        if self._trace:
            self._trace.note_standing(standing, in_force and not self.leaving, self._unaccounted)
        self.feed.flush(standing, in_force, self.down)
        self.on_change()

    def _unaccounted(self) -> list[str]:
        """The agents that are lost, with the leavers that were."""
        pending = self.inputs.departures.pending
        leavers = {agent for agent, each in pending.items() if each.block not in self.up}
        return sorted(leavers.union(self._losses.agents_of(self.down), self._callbacks.unreachable))

    def _revise(self) -> None:
        if self.reports.quiet and not self.inputs.untold:
            self.inputs.note_calm()
        while self._offered:
            self.feed.note_patch(self.inputs.revision, self._offered[0])
            self.inputs.revise(revision := self._offered.popleft(), self.down)
            if self._trace:
                self._trace.note_rows(revision, revision.touched)
            self._losses.note_revision()
            self.reports.spent.clear()
        while self._callbacks.returned:
            # An update with no row shows when the block has heard, and has woken.
            home = self.inputs.registry.homes.get(self._callbacks.returned.pop())
            if home is not None:
                self.inputs.untold.setdefault(home, {})

    def _end_departures(self) -> None:
        inputs, callbacks, registry = self.inputs, self._callbacks, self.inputs.registry
        acted = [v for v, each in inputs.departures.pending.items() if self._has_acted(each)]
        callbacks.retire(acted)
        stuck = {*callbacks.stuck}
        stopped = sorted(v for v in acted if v not in stuck and not callbacks.owes_zero(v))
        inputs.end_departures(stopped)
        for agent in stopped:
            self.announce()
            if agent not in registry.homes:
                self.reports.values.pop(agent, None)
                self.feed.note_agents([agent])
                if trace := self._trace_of_reports:
                    trace.note_stopped(agent)
        for block in inputs.take_deserted():
            callbacks.relieved.add(worker := inputs.workers[block])
            self.post(worker, control.Dismiss(block))
            self._forget(block)
        relieved, callbacks.relieved = callbacks.relieved - callbacks.busy_workers, set()
        for worker in filter(inputs.remove_worker, sorted(relieved)):
            self.dismiss(worker)

    @property
    def _trace_of_reports(self) -> Trace | None:
        """With no callback, a value is in force when it is reported."""
        settings = self._settings
        return None if settings.own_callback or settings.workers_callback else settings.trace

    def _has_acted(self, departure: Departure) -> bool:
        if departure.block not in self.live:
            return True
        report = self.reports.latest.get(departure.block)
        return report is not None and report.revision >= departure.revision

    def _dispatch(self) -> None:
        """A block has one update under way at most, and later changes gather behind it."""
        inputs, reports = self.inputs, self.reports
        self.start_blocks(self.take_due_restarts(), restarted=True)
        for block in [block for block in inputs.untold if block not in self.live]:
            if block in self.down:
                del inputs.untold[block]
            else:
                self.start_blocks([block])
        # A restart that finds no sign of this start hands out even shares, so none may move yet.
        store = self._settings.store
        if not (inputs.founding and store and store.unmarked):
            arrived, self._arrived = self._arrived & self.up, set()
            self.go(arrived)
            self._tell_peers_of(arrived, inputs.peers_of(arrived) - arrived)
        for worker, own in inputs.by_worker(inputs.untold.keys() - reports.awaited.keys()).items():
            known = {block: set(inputs.peers[block]) for block in own}
            self.post(worker, control.Updates([inputs.next_update(block) for block in own]))
            for block in own:
                reports.expect(block)
                if new := inputs.peers[block] - known[block]:
                    self.post(worker, self.addresses([block], new))
                    self._tell_peers_of([block], new)

    def _tell_peers_of(self, blocks: Collection[int], peers: set[int]) -> None:
        for worker, own in self.inputs.by_worker(peers & self.live).items():
            self.post(worker, self.addresses(own, self.inputs.peers_of(own).intersection(blocks)))

    def _first_order(
        self, blocks: list[int], faults: list[Fault], restarted: bool
    ) -> control.Order:
        """One that starts later may have given away whatever even shares it began with."""
        founded = self.inputs.founding and not self.going
        for block in blocks:
            self.reports.expect(block)
        return control.Starts([self.inputs.first_update(b, founded) for b in blocks], faults)

    def _note(self, worker: int, report: control.States) -> None:
        if trace := self._settings.trace:
            for call in report.calls:
                trace.note_call(call)
        if trace := self._trace_of_reports:
            trace.note_values({v: x for each in report.reports for v, x in each.values.items()})
        if report.callbacks:
            self._callbacks.note(worker, report.callbacks)
        if report.wants_ack and self._settings.own_callback:
            self._applying[worker] = report.reports
            self.tasks.start_soon(self._apply, worker, report.reports)
        else:
            self._accept(report.reports)
            if report.wants_ack:
                self.post(worker, control.Ack())

    async def _apply(self, worker: int, reports: Sequence[Report]) -> None:
        if self._applying.get(worker) is reports:
            await self._callbacks.apply({v: x for each in reports for v, x in each.values.items()})
        if self._applying.get(worker) is reports:  # Or else the worker has ended meanwhile.
            self._accept(self._applying.pop(worker))
            self.post(worker, control.Ack())
            self.announce()

    def _accept(self, reports: Sequence[Report]) -> None:
        returned = []
        for report in (report for report in reports if report.block in self.live):
            if report.crashed:
                self._lose([report.block], None)
                continue
            self.reports.note(report, self.inputs.registry.homes)
            self.feed.note_agents(report.values)
            if report.block not in self.reports.awaited:
                self.inputs.peers[report.block] = set(report.epochs)
            if report.block not in self.up:
                self.up.add(report.block)
                self._arrived.add(report.block)
                if self.down.pop(report.block, None) is not None:
                    self.feed.note_block(report.block)
                    returned.append(report.block)
        self._losses.note_back(returned)

    def _hear_of_exit(self, worker: int, cause: str) -> None:
        self._applying.pop(worker, None)
        self._callbacks.forget(worker)
        super()._hear_of_exit(worker, cause)

    def _lose(self, blocks: Collection[int], cause: str | None) -> None:
        super()._lose(blocks, cause)
        for block in blocks:
            self.reports.forget(block)
            self.feed.note_block(block)
        self._losses.note_lost(
            blocks, self._explain(min(blocks)) if blocks and self.going else None
        )
        self._tell_peers_of(blocks, self.inputs.peers_of(blocks))

    def _explain(self, lost: int) -> str:
        fate = "will be restarted" if lost in self._restarting else "stay lost"
        rest = "" if self.up else " No agent is running, so nothing is enforced."
        return f"{self.down[lost]}. These agents {fate}.{rest}"

    def _forget(self, block: int) -> None:
        super()._forget(block)
        self._losses.forget(block)
        self.reports.forget(block)
        self.inputs.remove_block(block)
