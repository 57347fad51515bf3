"""The supervisor of a service: it brings each revision to the blocks, and has results published.

It sees to it that all who must lower their values have done so before anyone counts on that.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import trio

from fairmesh.errors import InputError, RunError, printable, service_log
from fairmesh.planning.deployment import Deployment
from fairmesh.result import Result
from fairmesh.running.pool import Pool
from fairmesh.running.supervisor import Supervisor
from fairmesh.serving.callbacks import CallbackMonitor
from fairmesh.serving.inputs import InputTracker
from fairmesh.serving.outbox import Outbox
from fairmesh.serving.patches import Revision
from fairmesh.serving.results import ResultBuilder
from fairmesh.serving.store import Store
from fairmesh_protocol.errors import AgentError, first_error
from fairmesh_protocol.holdings import LocalInput
from fairmesh_runtime.agent.callbacks import Offload, OnValue, by_name
from fairmesh_runtime.agent.loop import State
from fairmesh_runtime.agent.user_code import Function
from fairmesh_runtime.processes import control
from fairmesh_runtime.transport.backoff import Backoff

STORE_PATIENCES = (0.01, 0.2)  # The shortest and the longest pause before writing again.


@dataclass(frozen=True)
class ServiceSettings:
    on_result: Callable[[Result, Revision], None]
    offload: Offload  # Runs work that takes long.
    own_callback: OnValue | None = None  # Either this,
    workers_callback: Function | None = None  # or this.
    state: str | None = None  # With a state folder, blocks that die are restarted.
    store: Store | None = None
    exact: bool = False


class ServiceSupervisor(Supervisor):
    def __init__(
        self,
        deployment: Deployment,
        pool: Pool,
        inputs: InputTracker,
        first: Revision,  # The one that `inputs` are for.
        settings: ServiceSettings,
    ) -> None:
        own, offload, patience = settings.own_callback, settings.offload, deployment.patience
        setup = control.Setup(
            service=inputs.registry.service,
            state=settings.state,
            on_value=settings.workers_callback,
            acknowledged=own is not None,
        )
        super().__init__(deployment, pool, inputs, setup)
        self.revision = self._latest = self._in_force = first
        self._inputs, self._settings = inputs, settings
        self._callbacks = CallbackMonitor(
            inputs.registry, patience, own, offload, lambda: self.news.set()
        )
        self._results = ResultBuilder(self, inputs, settings.exact, offload)
        self._outbox = Outbox(settings.on_result, offload, patience)
        self._applying: Counter[int] = Counter()  # Reports with our callback, by worker.
        self._idle, self._delivered_at = False, 0.0
        self._flushing, self._flushed = False, trio.Event()

    def offer(self, revision: Revision) -> None:
        self._latest = revision
        self.news.set()

    async def flush(self) -> None:
        """Returns once every value fits the latest revision. A service should not stop before."""
        if self._in_force is not self._latest:
            self._flushing = True
            self.news.set()
            await self._flushed.wait()

    async def run(self) -> None:
        async with self.started():
            await self._begin_epoch(list(self._inputs.inputs), [], cold=True)
            while True:
                await self._step()

    async def send(self, worker: int, order: control.Order) -> None:
        if holds := self._callbacks.new_holds(worker):
            await super().send(worker, holds)
        await super().send(worker, order)

    async def _in_background(self) -> None:
        self.tasks.start_soon(self._outbox.run)
        try:
            await self._callbacks.run()
        except* AgentError as errors:
            error = first_error(errors)
            raise RunError(printable(str(error))) from error.__cause__

    async def _step(self) -> None:
        self.news = news = trio.Event()
        if restarted := await self.restart_due():
            await self._callbacks.retire_leavers(self.pool)
            thawed = self._callbacks.hold_for_stopped(self.down)
            await self.go(list(self.states) if thawed else restarted, cold=True)
        if self._callbacks.take_returned():
            self._dismiss_idle()
            self._callbacks.hold_for_stopped(self.down)
            # Cold, so that it comes to the same values, and calls no slow callback again.
            await self.go(list(self.states), cold=True)
        await self._publish_news()
        # Patches wait for the last to settle, so that a stream of them starves no epoch.
        waiting = self._latest is not self.revision
        overdue = self._delivered_at + self.deployment.patience if waiting else math.inf
        if waiting and (self._idle or self._flushing or trio.current_time() >= overdue):
            await self._deliver(self._latest)
            return
        if self._flushing and not waiting:
            self._flushed.set()
        if news is self.news:  # Or else some of the news has been waited for already.
            with trio.move_on_at(min(overdue, self._callbacks.deadline)):
                await news.wait()

    async def _deliver(self, revision: Revision) -> None:
        revise = partial(self._inputs.revise, revision.instance, revision.number, {*self.down})
        changed, leaving = await self._settings.offload(revise)
        await self._store_registry()
        self.revision = revision
        self._results.start_counting()
        await self.send_inputs([block for block in changed if block not in self.down], leaving)
        await self._begin_epoch(changed, leaving, cold=False)

    async def _begin_epoch(self, changed: list[int], leaving: list[int], cold: bool) -> None:
        await self._callbacks.retire_leavers(self.pool)
        for block in leaving:
            self.forget(block)
        if self._callbacks.hold_for_stopped(self.down):
            changed = list(self.states)
        else:
            await self._publish_news()
        await self.go(changed, cold or not self._results.whole, leaving)
        self._dismiss_idle()
        self._in_force, self._delivered_at = self.revision, trio.current_time()

    async def _store_registry(self) -> None:
        """No block may hear of an id or a home that a restart would not know of."""
        backoff, warned = Backoff(self.deployment.patience, *STORE_PATIENCES), False
        while store := self._settings.store:
            try:
                await self._settings.offload(partial(store.keep, self._inputs.registry))
                return
            except InputError as error:
                if not warned:
                    service_log.warning("%s Until then, accepted patches wait.", error)
                warned = True
                await trio.sleep(backoff.next_pause())

    async def _publish_news(self) -> None:
        self._idle = self._results.idle and not self._applying.total()
        settled = self._idle and not self._callbacks.awaited
        if result := await self._results.new_result(self.revision, settled, self._callbacks.stuck):
            await self._outbox.put(result, self.revision)
            if settled and not result.settled:  # A warm epoch fell short of the bound.
                self._idle = False
                await self.go(list(self.states), cold=True)

    def _dismiss_idle(self) -> None:
        for worker in self._inputs.release(self._callbacks.busy_workers):
            self.pool.dismiss(worker)

    def _has_acted(self, block: int) -> bool:
        return super()._has_acted(block) and not self._applying[self._inputs.workers[block]]

    def _note(self, worker: int, report: control.States) -> list[tuple[LocalInput, State]]:
        if report.callbacks:
            self._callbacks.note(worker, report.callbacks)
        noted = super()._note(worker, report)
        if report.states and self.pool.setup.acknowledged:
            self._applying[worker] += 1
            self.tasks.start_soon(self._apply, worker, noted)
        return noted

    async def _apply(self, worker: int, states: list[tuple[LocalInput, State]]) -> None:
        pairs = (pair for local, state in states for pair in by_name(local, state.values).items())
        await self._callbacks.apply(dict(pairs))
        self._applying -= Counter([worker])
        self.news.set()
        await self.send(worker, control.Ack())

    def _hear_of_exit(self, worker: int, cause: str) -> None:
        self._callbacks.forget(worker)
        super()._hear_of_exit(worker, cause)

    def _lose(self, blocks: Collection[int], cause: str | None) -> None:
        super()._lose(blocks, cause)
        self._results.note_loss(blocks)
        self.tasks.start_soon(self.send_addresses, self._inputs.peers_of(blocks))
