"""A worker in a service."""

from collections import deque
from contextlib import ExitStack
from pathlib import Path

import trio
from msgspec.structs import replace

from fairmesh_protocol.errors import LocalError
from fairmesh_protocol.service.rows import Update
from fairmesh_runtime.agent.callbacks import CallbackRunner
from fairmesh_runtime.agent.journal import NO_ROOM
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.agent.report import Report
from fairmesh_runtime.agent.service_journal import ServiceJournal, journal_path, open_journal
from fairmesh_runtime.agent.service_loop import ServiceLoop
from fairmesh_runtime.faults.injector import SignalSelf
from fairmesh_runtime.processes import control
from fairmesh_runtime.processes.call_log import Call, noting_calls
from fairmesh_runtime.processes.worker import Worker

LOCK_PATIENCES = 2  # An earlier incarnation ends within one patience of losing the launcher.
SPARE_ADDRESSES = 16


class ServiceWorker(Worker[ServiceLoop]):
    def __init__(
        self, setup: control.Setup, environment: Environment, signal_self: SignalSelf | None = None
    ) -> None:
        super().__init__(setup, environment, signal_self)
        environment.serving = True
        self._calls: deque[Call] = deque()  # For a trace. The callback's thread adds to them.
        self._sending = trio.StrictFIFOLock()  # So that they leave in order.
        callback = setup.on_value.function if setup.on_value else None
        if callback and setup.traced:
            callback = noting_calls(callback, self._calls.append, self._send_calls)
        self._callbacks = CallbackRunner(callback, self._note_callbacks) if callback else None
        # Agents that were stuck, until the trace has the return of their calls.
        self._stuck_in_trace: set[str] = set()
        self._returns_sent: set[str] = set()  # Those of them that the next Ack is for.
        self._stuck_elsewhere: list[str] = []
        self._stuck: set[str] = set()
        self._unsent: dict[int, Report] = {}
        self._addresses_max = SPARE_ADDRESSES

    async def _obey(self, order: control.Order, nursery: trio.Nursery) -> None:
        match order:
            case control.Starts():
                for first in order.updates:
                    await self._start(first, order, nursery)
            case control.Updates():
                for update in order.updates:
                    if loop := self.loops.get(update.block):  # Unless it has just crashed.
                        loop.update(update)
                self._drop_unused_addresses()
            case control.Dismiss():
                if loop := self.loops.get(order.block):
                    loop.stop()
                if self._setup.state is not None:
                    journal_path(self._setup.state, order.block).unlink(missing_ok=True)
            case control.Retire() if self._callbacks:
                nursery.start_soon(self._callbacks.retire, order.agents)
            case control.Stuck():
                self._stuck_elsewhere = order.agents
                self._note_callbacks()
            case control.Ack():
                self._ack.set()
                if returned := self._returns_sent:
                    self._stuck_in_trace, self._returns_sent = (
                        self._stuck_in_trace - returned,
                        set(),
                    )
                    self._note_callbacks()
            case _:
                await super()._obey(order, nursery)

    async def _start(self, first: Update, order: control.Starts, nursery: trio.Nursery) -> None:
        journal = await self._open_journal(first.block, stack := ExitStack())
        injector = self._injector(first.block, order.faults)
        loop = ServiceLoop(first, self._environment, journal, self._publish, injector)
        loop.note_stuck(self._stuck)
        self.loops[first.block], self._environment.alone = loop, not self.loops
        nursery.start_soon(self._run_block, first.block, stack)

    async def _run_block(self, block: int, stack: ExitStack) -> None:
        with stack:
            await self.loops[block].run()
        del self.loops[block]
        self._environment.alone = len(self.loops) == 1

    async def _open_journal(self, block: int, stack: ExitStack) -> ServiceJournal:
        if (folder := self._setup.state) is None or _has_no_room(journal_path(folder, block)):
            return ServiceJournal()
        assert self._setup.service is not None
        with trio.move_on_after(LOCK_PATIENCES * self._environment.patience):
            while True:
                try:
                    return stack.enter_context(open_journal(folder, block, self._setup.service))
                except BlockingIOError:
                    await trio.sleep(0.1)
        raise LocalError(f"another process uses {folder}. Name another --state")

    def _drop_unused_addresses(self) -> None:
        """Only once their number has doubled, so that a patch does not pay for every block."""
        addresses, sites = self._environment.addresses, self._environment.endpoint.sites
        if len(addresses) > self._addresses_max:
            peers = {peer for loop in self.loops.values() for peer in loop.epochs.peer_ids}
            for block in addresses.keys() - peers:
                del addresses[block]
                sites.pop(block, None)
            self._addresses_max = 2 * len(addresses) + SPARE_ADDRESSES

    def _note_callbacks(self) -> None:
        own = self._callbacks.stuck if self._callbacks else set()
        if self._setup.traced:
            self._stuck_in_trace |= own
        stuck = own.union(self._stuck_elsewhere, self._stuck_in_trace)
        if stuck != self._stuck:
            self._stuck = stuck
            for loop in self.loops.values():
                loop.note_stuck(stuck)
        self._news.set()

    async def _publish(self, report: Report) -> None:
        if report.values and self._callbacks:
            await self._callbacks.apply(report.values)
        earlier = self._unsent.get(report.block)
        self._unsent[report.block] = earlier.then(report) if earlier else report
        self._news.set()
        if report.values and self._setup.acknowledged:
            await self._wait_until_heard()

    async def _send_news(self) -> bool:
        reports, self._unsent = list(self._unsent.values()), {}
        callbacks = self._callbacks.report() if self._callbacks else None
        self._returns_sent = self._stuck_in_trace.difference(callbacks.stuck if callbacks else ())
        has_values = bool(self._returns_sent) or any(report.values for report in reports)
        wants_ack = self._setup.acknowledged and has_values
        news = replace(
            self.take_effects(), reports=reports, callbacks=callbacks, wants_ack=wants_ack
        )
        await (self._send_calls(news) if self._setup.traced else self._send(news))
        return wants_ack

    async def _send_calls(self, news: control.States | None = None) -> None:
        async with self._sending:
            calls = [self._calls.popleft() for _ in range(len(self._calls))]
            await self._send(replace(news or control.States([]), calls=calls))

    async def _in_background(self) -> None:
        if self._callbacks:
            await self._callbacks.run()


def _has_no_room(journal: Path) -> bool:
    """Whether not even an empty one can be made. With none, a restart holds nothing."""
    try:
        journal.parent.mkdir(0o700, parents=True, exist_ok=True)
        journal.touch(0o600)
    except OSError as error:
        return error.errno in NO_ROOM and not journal.exists()
    return False
