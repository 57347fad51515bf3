"""A device that serves: it feeds its replica's rows to an agent loop, as a launcher would."""

from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import trio
from msgspec.structs import replace

from fairmesh_protocol.replication.replica import Change, NotSaved, Replica
from fairmesh_protocol.replication.row_state import RowState, Standing
from fairmesh_protocol.service.rows import Key, Update
from fairmesh_runtime.agent.callbacks import CallbackRunner, Offload, OnValue, on_own_thread
from fairmesh_runtime.agent.gossip import Gossip
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.agent.report import Report
from fairmesh_runtime.agent.service_journal import ServiceJournal
from fairmesh_runtime.agent.service_loop import ServiceLoop


class Given(NamedTuple):
    """A revision, as the agent loop was given it."""

    revision: int
    patches: int
    rows: Mapping[Key, RowState]


class Situation(NamedTuple):
    """The values that are in force, and what holds up better ones."""

    given: Given  # The values fit it.
    values: Mapping[str, float]
    settled: bool
    unreachable: frozenset[int]
    stuck: frozenset[str]


@dataclass(frozen=True)
class Hooks:
    on_state: Callable[[Situation], Awaitable[None]]  # No grant leaves until it has returned.
    on_namesakes: Callable[[list[str]], None]
    on_value: OnValue | None = None
    offload: Offload = on_own_thread


class ServingDevice:
    def __init__(
        self, replica: Replica, environment: Environment, hooks: Hooks, tasks: trio.Nursery
    ) -> None:
        self._replica, self._environment, self._hooks = replica, environment, hooks
        self._tasks, self._news = tasks, trio.Event()
        self._loop: ServiceLoop | None = None
        self._callbacks = hooks.on_value and CallbackRunner(
            hooks.on_value, self._note_stuck, hooks.offload
        )
        self._given: dict[int, Given] = {}  # From the one that is in force on.
        self._report: Report | None = None
        self._values: dict[str, float] = {}
        self._told: Situation | None = None
        self._telling = trio.StrictFIFOLock()
        endpoint, patience = environment.endpoint, environment.patience
        self.gossip = Gossip(replica, endpoint, patience, tasks, self._wake)
        replica.on_change = self._take_change

    @property
    def messages(self) -> int:
        return self._report.effort.messages if self._report else 0

    async def start(self, journal: ServiceJournal, first_start: bool) -> None:
        """Returns once the first values are in force."""
        replica, origin = self._replica, self._replica.origin
        await self.gossip.catch_up()  # Our agents may have been retired while we were down.
        now = self._update(replica.rows)
        if first_start and not self.gossip.reborn:
            # What peers have left for us is an even share of each row as it was split.
            rows = [row for state in origin.rows.values() for row in origin.view(state)]
            first = Update(replica.id, now.revision, rows, founded=True)
            self._loop = ServiceLoop(first, self._environment, journal, self._publish)
            self._loop.update(now)
        else:
            self._loop = ServiceLoop(now, self._environment, journal, self._publish)
        if self._callbacks:
            self._tasks.start_soon(self._callbacks.run)
        await self._loop.publish()
        self._loop.go()
        self._tasks.start_soon(self._loop.run)
        self._tasks.start_soon(self._follow_up)

    async def flush(self) -> None:
        """Returns once the values fit every change so far, but for agents that are stuck."""
        assert self._loop is not None
        await self._loop.publish()

    def _update(self, changed: Mapping[Key, RowState]) -> Update:
        replica, snapshot = self._replica, self._replica.snapshot
        for device in replica.contacts.keys() - self._environment.addresses.keys():
            self._environment.addresses[device] = self.gossip.address(device)
        self._given[snapshot.revision] = Given(snapshot.revision, snapshot.patches, replica.rows)
        rows = [row for state in changed.values() for row in replica.origin.view(state)]
        return Update(replica.id, snapshot.revision, rows)

    def _take_change(self, change: Change) -> None:
        self.gossip.spread(change.keys)
        if change.namesakes:
            self._hooks.on_namesakes(change.namesakes)
        if self._loop and self._replica.snapshot.revision not in self._given:
            self._loop.update(self._update({key: self._replica.rows[key] for key in change.keys}))
            self._loop.peers.note_addresses(set())
        self._wake()

    def _wake(self) -> None:
        self._news.set()

    def _note_stuck(self) -> None:
        assert self._loop and self._callbacks
        self._loop.note_stuck(self._callbacks.stuck)
        self._wake()

    async def _publish(self, report: Report) -> None:
        if report.values and self._callbacks:
            await self._callbacks.apply(report.values)
            if report.left:
                await self._callbacks.retire(report.left)
                self._callbacks.report()  # Or it would keep their names.
        async with self._telling:
            if report.values:
                self._values = self._values | report.values
                for agent in report.left:
                    del self._values[agent]
            self._report = report
            self._given = {n: given for n, given in self._given.items() if n >= report.revision}
            await self._tell()
        self._wake()

    async def _follow_up(self) -> None:
        while True:
            await self._news.wait()
            async with self._telling:
                self._news = trio.Event()
                state = await self._tell()
                rows = [self._vacate(key, state) for key in sorted(self._replica.vacated)]
                with suppress(NotSaved):  # The next tick tries again.
                    self._replica.write(rows)

    def _vacate(self, key: Key, state: Situation) -> RowState:
        """Confirm that our own leavers have stopped, and write off the retired who cannot."""
        replica, row, down = self._replica, self._replica.rows[key], self.gossip.down
        in_force = state.given.rows.get(key, RowState.blank(key)).entries
        left = [entry for agent, entry in row.entries.items() if agent not in row.members]
        stopped = {
            entry.agent
            for entry in left
            if entry.agent.home == replica.id and entry.agent.name not in state.stuck
            if in_force.get(entry.agent) == entry
        }
        if dead := [e for e in left if e.standing is Standing.RETIRED and e.agent.home in down]:
            stamp = replica.stamp()
            row = row.written(replace(e, stamp=stamp, standing=Standing.WRITTEN_OFF) for e in dead)
        return row.released(stopped) if stopped else row

    async def _tell(self) -> Situation:
        assert self._loop and self._report
        replica, report, down = self._replica, self._report, self.gossip.down
        unreachable = frozenset(down | self._loop.epochs.absent)
        awaited = self.gossip.behind - unreachable or any(
            row.entries[agent].standing is Standing.RETIRED or agent.home not in unreachable
            for row in map(replica.row, replica.vacated)
            for agent in row.leavers
            if agent.name not in self._loop.stuck
        )
        settled = not (report.busy or awaited) and report.revision == replica.snapshot.revision
        given = self._given[report.revision]
        state = Situation(given, self._values, settled, unreachable, self._loop.stuck)
        if state != self._told:
            self._told = state
            await self._hooks.on_state(state)
        return state
