"""A device that serves: it feeds its replica's rows to an agent loop, as a launcher would."""

from collections.abc import Awaitable, Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import trio
from msgspec.structs import replace
from rpds import HashTrieMap

from fairmesh_protocol.replication.replica import Change, NotSaved, Replica
from fairmesh_protocol.replication.row_state import RowState, Standing
from fairmesh_protocol.replication.snapshot import Snapshot, agents_on
from fairmesh_protocol.service.rows import Key, Update
from fairmesh_runtime.agent.callbacks import CallbackRunner, Offload, OnValue, on_own_thread
from fairmesh_runtime.agent.gossip import Gossip
from fairmesh_runtime.agent.peers import Environment
from fairmesh_runtime.agent.report import Report
from fairmesh_runtime.agent.service_journal import ServiceJournal
from fairmesh_runtime.agent.service_loop import ServiceLoop
from fairmesh_runtime.transport.link import TICKS_OF_PATIENCE


class Durable(Protocol):
    """What a device keeps on its disk, beside its replica."""

    journal: ServiceJournal
    error: str | None  # Why it cannot be written.

    @property
    def open_agents(self) -> Collection[str]:
        """Those whose limiters may be open."""

    def close(self, agents: Collection[str]) -> None: ...

    def retry(self, whole: Callable[[], Snapshot]) -> None: ...


class Given(NamedTuple):
    """A revision, as the agent loop was given it."""

    revision: int
    patches: int
    rows: Mapping[Key, RowState]
    edited: Collection[Key]  # Since the revision before.


class Condition(NamedTuple):
    """What holds up better values."""

    settled: bool
    unreachable: frozenset[int]
    stuck: frozenset[str]
    disk_error: str | None


class Situation(NamedTuple):
    given: Given
    values: Mapping[str, float]  # They are in force, and fit `given`.
    condition: Condition
    moved: Collection[str]  # The agents whose values have changed since the last of these,
    edited: Collection[Key]  # and the rows that have.


@dataclass(frozen=True)
class Hooks:
    on_state: Callable[[Situation], Awaitable[None]]  # No grant leaves until it has returned.
    on_namesakes: Callable[[list[str]], None]
    on_value: OnValue | None = None
    offload: Offload = on_own_thread


class ServingDevice:
    def __init__(
        self,
        replica: Replica,
        durable: Durable,
        environment: Environment,
        hooks: Hooks,
        tasks: trio.Nursery,
    ) -> None:
        self._replica, self._durable = replica, durable
        self._environment, self._hooks = environment, hooks
        self._tasks, self._news = tasks, trio.Event()
        self._loop: ServiceLoop | None = None
        self._callbacks = hooks.on_value and CallbackRunner(
            hooks.on_value, self._note_stuck, hooks.offload
        )
        self._given: dict[int, Given] = {}  # From the one that is in force on.
        self._report: Report | None = None
        self._values: HashTrieMap[str, float] = HashTrieMap()
        self._zeroed: set[str] = set()  # Former agents that were given 0, and still count as open.
        self._moved, self._edited = set[str](), set[Key]()
        self._told: tuple[int, Condition] | None = None
        self._telling = trio.StrictFIFOLock()
        endpoint, patience = environment.endpoint, environment.patience
        self.gossip = Gossip(replica, endpoint, patience, tasks, self.wake)
        replica.on_change, replica.on_unsaved = self._take_change, self._pass_on
        self._note_contacts()

    @property
    def messages(self) -> int:
        return self._report.effort.messages if self._report else 0

    async def start(self, even_shares: bool) -> None:
        """Returns once the first values are in force."""
        replica, origin, journal = self._replica, self._replica.origin, self._durable.journal
        now = self._update(sorted(replica.rows))
        if even_shares:
            # What peers have left for us is an even share of each row as it was split.
            rows = [row for state in origin.rows.values() for row in origin.view(state)]
            first = Update(replica.id, now.revision, rows, founded=True)
            self._loop = ServiceLoop(first, self._environment, journal, self._publish)
            self._loop.update(now)
            self._loop.epochs.give_up_claims()  # The first values must fit this revision.
        else:
            self._loop = ServiceLoop(now, self._environment, journal, self._publish)
        if self._callbacks:
            self._tasks.start_soon(self._callbacks.run)
        await self._zero_former(self._durable.open_agents)
        # No row holds back the shares of these, so no epoch may begin while they are in use.
        unplaced = {name for name in self._zeroed if not replica.own_standing(name)}
        await self._loop.publish()
        self._tasks.start_soon(self._loop.run)
        self._tasks.start_soon(self._follow_up, unplaced)
        self._tasks.start_soon(self._keep_retrying)

    async def flush(self) -> None:
        """Returns once the values fit every change so far, but for agents that are stuck."""
        assert self._loop is not None
        await self._loop.flush()

    def _update(self, keys: list[Key]) -> Update:
        replica = self._replica
        given = Given(replica.revision, replica.patches, replica.rows, keys)
        self._given.setdefault(given.revision, given)
        rows = [row for key in keys for row in replica.origin.view(replica.obeyed(key))]
        return Update(replica.id, given.revision, rows)

    def _take_change(self, change: Change) -> None:
        self.gossip.spread(change.keys)
        self._note_contacts()
        if change.namesakes:
            self._hooks.on_namesakes(change.namesakes)
        if self._replica.revision not in self._given:
            self._pass_on(change.keys)
        self.wake()

    def _pass_on(self, keys: list[Key]) -> None:
        if self._loop:
            self._loop.update(self._update(keys))

    def _note_contacts(self) -> None:
        contacts, addresses = self._replica.contacts, self._environment.addresses
        if len(addresses) < len(contacts):
            addresses |= {device: self.gossip.address(device) for device in contacts}
            if self._loop:
                self._loop.peers.note_addresses(set())

    def wake(self) -> None:
        """The state may have changed."""
        self._news.set()

    def _note_stuck(self) -> None:
        assert self._loop and self._callbacks
        self._loop.note_stuck(self._callbacks.stuck)
        self.wake()

    async def _publish(self, report: Report) -> None:
        replica = self._replica
        await self._zero_former(agents_on(replica.id, map(replica.row, replica.vacated)))
        if report.values and self._callbacks:
            await self._callbacks.apply(report.values)
            await self._retire(report.left)
        async with self._telling:
            self._take_values(report)
            for revision in range(min(self._given), report.revision):
                del self._given[revision]
                self._edited.update(self._given[revision + 1].edited)
            self._report = report
            await self._tell()
        self.wake()

    def _take_values(self, report: Report) -> None:
        values, left = self._values, set(report.left)
        for agent, value in report.values.items():
            if values.get(agent) != (None if agent in left else value):
                values = values.remove(agent) if agent in left else values.insert(agent, value)
                self._moved.add(agent)
        self._values = values
        self._zeroed.difference_update(report.values)
        self._zeroed |= left

    async def _retire(self, agents: Collection[str]) -> None:
        if agents and self._callbacks:
            await self._callbacks.retire(agents)
            self._callbacks.report()  # Or it would keep their names.

    async def _zero_former(self, agents: Iterable[str]) -> None:
        """Give 0 to those that are no members. The agent loop may never have heard of them."""
        unknown = (v for v in agents if v not in self._values and v not in self._zeroed)
        former = sorted(v for v in unknown if self._replica.own_standing(v) is not Standing.MEMBER)
        await self._retire(former)
        self._zeroed.update(agent for agent in former if agent not in self._values)

    async def _follow_up(self, unplaced: set[str]) -> None:
        assert self._loop is not None
        replica, going = self._replica, False
        while True:
            if not going and (going := unplaced.isdisjoint(self._loop.stuck)):
                self._loop.go()
            await self._news.wait()
            self._news = trio.Event()
            async with self._telling:
                in_force = await self._tell()
                rows = [self._vacate(key, in_force) for key in sorted(replica.vacated)]
                with suppress(NotSaved):  # The next tick tries again.
                    replica.write(rows)
                returned = self._zeroed - self._loop.stuck
                if closed := {agent for agent in returned if replica.own_standing(agent) is None}:
                    self._durable.close(closed)
                    self._zeroed -= closed

    async def _keep_retrying(self) -> None:
        while True:
            await trio.sleep(self._environment.patience / TICKS_OF_PATIENCE)
            if self._durable.error:
                self._durable.retry(self._replica.snapshot)
                self.wake()

    def _vacate(self, key: Key, given: Given) -> RowState:
        """Confirm that our own leavers have stopped, and write off the retired who cannot."""
        replica, row = self._replica, self._replica.rows[key]
        in_force = given.rows.get(key, RowState.blank(key)).entries
        left = [entry for agent, entry in row.entries.items() if agent not in row.members]
        stopped = {
            entry.agent
            for entry in left
            if entry.agent.home == replica.id and in_force.get(entry.agent) == entry
            if self._has_obeyed(entry.agent.name)
        }
        retired = (entry for entry in left if entry.standing is Standing.RETIRED)
        if dead := [entry for entry in retired if entry.agent.home in self.gossip.silent]:
            stamp = replica.stamp()
            row = row.written(replace(e, stamp=stamp, standing=Standing.WRITTEN_OFF) for e in dead)
        return row.released(stopped) if stopped else row

    def _has_obeyed(self, agent: str) -> bool:
        """Whether its callback has returned from the latest value that has been published."""
        assert self._loop is not None
        return (agent in self._values or agent in self._zeroed) and agent not in self._loop.stuck

    async def _tell(self) -> Given:
        """Returns the revision that is in force."""
        assert self._loop and self._report
        replica, report, given = self._replica, self._report, self._given[self._report.revision]
        unreachable = frozenset(self.gossip.down | self._loop.epochs.absent)
        current = report.revision == replica.revision and not replica.unsaved
        settled = current and not (report.busy or self._awaits_peers(unreachable))
        condition = Condition(settled, unreachable, self._loop.stuck, self._durable.error)
        if self._moved or self._told != (given.revision, condition):
            state = Situation(given, self._values, condition, self._moved, self._edited)
            self._told, self._moved, self._edited = (given.revision, condition), set(), set()
            await self._hooks.on_state(state)
        return given

    def _awaits_peers(self, unreachable: frozenset[int]) -> bool:
        """Whether a change has yet to be confirmed, or a leaver to be released or written off."""
        assert self._loop is not None
        if self.gossip.behind - unreachable:
            return True
        unable = self.gossip.down - self.gossip.silent
        return any(
            row.entries[agent].standing is Standing.RETIRED or agent.home not in unreachable
            for row in map(self._replica.row, self._replica.vacated)
            for agent in row.leavers
            if agent.name not in self._loop.stuck and agent.home not in unable
        )
