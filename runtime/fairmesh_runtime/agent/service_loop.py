"""The agent loop of a service: it takes updates, and plays an epoch for each region that wakes."""

import math
import secrets
from collections.abc import Awaitable, Callable, Collection

import trio

from fairmesh_protocol.algorithms.repairers import repairer_for
from fairmesh_protocol.program import Publish, Work
from fairmesh_protocol.rounds import Send
from fairmesh_protocol.service.epochs import Epochs
from fairmesh_protocol.service.holdings import Holdings
from fairmesh_protocol.service.region import Region
from fairmesh_protocol.service.roll_call import INCARNATION_MAX
from fairmesh_protocol.service.rows import Update
from fairmesh_protocol.wire import frame
from fairmesh_runtime.agent.peers import Environment, Peers
from fairmesh_runtime.agent.player import Player
from fairmesh_runtime.agent.report import LINK_DOWN, Effort, Report
from fairmesh_runtime.agent.service_journal import ServiceJournal
from fairmesh_runtime.faults.injector import FaultInjector
from fairmesh_runtime.transport.link import TICKS_OF_PATIENCE

# Returns once each value is in force, or its agent has been named to `note_stuck`.
Publisher = Callable[[Report], Awaitable[None]]


class ServiceLoop:
    """It publishes its first values and takes updates at once, and calls its peers after `go`."""

    def __init__(
        self,
        first: Update,
        environment: Environment,
        journal: ServiceJournal,
        publish: Publisher,
        injector: FaultInjector | None = None,
    ) -> None:
        self.environment, self.journal, self.injector = environment, journal, injector
        algorithm, self._publisher = environment.algorithm, publish
        self.holdings = holdings = Holdings(first.block, algorithm.oblivious, journal.recall())
        incarnation = INCARNATION_MAX // 2 + secrets.randbelow(INCARNATION_MAX // 2)
        self.epochs = Epochs(holdings, repairer_for(algorithm, holdings), incarnation)
        self.epochs.update(first)
        self.peers = Peers(self.epochs, environment, injector, self._wake)
        self.rounds = 0
        self._revision, self._updates, self._effort = first.revision, 1, Effort()
        self._fitted = first.revision, 1  # Those two, when the values last fitted them.
        self._claims_end = math.inf  # When we stop waiting for a recount of a new row.
        self._awaiting_fit = trio.lowlevel.ParkingLot()
        self._players: dict[Region, _EpochPlayer] = {}
        self._tasks: trio.Nursery | None = None  # From `go` on.
        self._going, self._stopped, self._news = False, False, trio.Event()
        self._publishing, self._published = trio.StrictFIFOLock(), Report(first.block)

    @property
    def undisturbed(self) -> bool:
        """Whether one epoch is all that there is to do."""
        return len(self._players) == 1 and not self._news.is_set()

    @property
    def stuck(self) -> frozenset[str]:
        return self.holdings.stuck

    def go(self) -> None:
        self._going = True
        self._news.set()

    def stop(self) -> None:
        self._stopped = True
        self._news.set()

    def update(self, update: Update) -> None:
        self._note_fit()
        self.epochs.update(update)
        if self.holdings.claims:
            self._claims_end = min(self._claims_end, trio.current_time() + self._tick_seconds)
        self._revision, self._updates = update.revision, self._updates + 1
        self.peers.accept_new()
        if self._tasks:
            self.peers.connect(self._tasks)
        self._news.set()
        self._wake()

    def note_stuck(self, agents: Collection[str]) -> None:
        """Those whose latest values may not be in force. They grant nothing."""
        self.epochs.note_stuck(agents)
        self._wake()

    async def run(self) -> None:
        """Until it is stopped, or is crashed by a fault."""
        async with self.peers.accepting(), trio.open_nursery() as tasks:
            while not self._stopped:
                self._news = news = trio.Event()
                if self._going and not self._tasks:
                    await self._start(tasks)
                if trio.current_time() >= self._claims_end:
                    self.epochs.give_up_claims()
                await self.publish()
                for region in self.epochs.regions if self._tasks else ():
                    if not region.play:
                        self._begin(region, tasks)
                next_tick = trio.current_time() + self._tick_seconds
                with trio.move_on_at(min(next_tick, self._claims_end)) as tick:
                    await news.wait()
                if tick.cancelled_caught:
                    self.epochs.examine()
                    self._wake()
            tasks.cancel_scope.cancel()
        self._tasks = None
        if not self._stopped:
            await self._publisher(Report(self.epochs.id, crashed=True))

    async def publish(self) -> None:
        async with self._publishing:
            self.journal.record(self.holdings)
            report, last = self._take_report(), self._published
            same = (report.updates, report.busy, report.epochs) == (
                last.updates,
                last.busy,
                last.epochs,
            )
            if report.values or report.duals or not same:
                self._published = Report(
                    report.block, 0, report.updates, report.busy, report.epochs
                )
                await self._publisher(report)

    async def flush(self) -> None:
        """Returns once the values that are in force fit every update so far."""
        if self.holdings.claims:
            await self._awaiting_fit.park()
        await self.publish()

    def note_news(self) -> None:
        """There is something to publish."""
        self._news.set()

    @property
    def _tick_seconds(self) -> float:
        return self.environment.patience / TICKS_OF_PATIENCE

    def _note_fit(self) -> None:
        if not self.holdings.claims:
            self._fitted, self._claims_end = (self._revision, self._updates), math.inf
            self._awaiting_fit.unpark_all()

    async def _start(self, tasks: trio.Nursery) -> None:
        if self.injector:
            peers, links = self.epochs.peer_ids, self.peers.links
            await self.injector.start(peers, links, tasks, self.epochs.scramble)
        self._tasks = tasks
        self.peers.connect(tasks)

    def _begin(self, region: Region, tasks: trio.Nursery) -> None:
        for peer, message in self.epochs.begin(region).items():
            self.peers.links[peer].send_afresh(framed := frame(message))
            self._effort = self._effort.plus(Effort(messages=1, bytes=len(framed)))
        self._send_declines()
        self._players[region] = _EpochPlayer(self, region)
        tasks.start_soon(self._play, region)

    async def _play(self, region: Region) -> None:
        player = self._players[region]
        if await player.play():
            self.epochs.finish(region)
        del self._players[region]
        self._effort = self._effort.plus(Effort(0, *player.participant.sent))
        self._news.set()
        self._wake()

    def _take_report(self) -> Report:
        epochs, holdings, repairer = self.epochs, self.holdings, self.epochs.repairer
        busy, duals = bool(epochs.regions or self._players), repairer.take_duals()
        numbers = dict.fromkeys(epochs.peer_ids, 0)
        numbers |= {peer: region.stamp.number for peer, region in epochs.finished.items()}
        numbers |= dict.fromkeys(epochs.absent, LINK_DOWN)
        held = holdings.held_parts(key for peer in epochs.absent for key in holdings.shared[peer])
        effort = self._effort._replace(rounds=self.rounds, solves=repairer.solves)
        self._note_fit()
        progress = (*self._fitted, busy, numbers)
        return Report(epochs.id, *progress, *holdings.take_unpublished(), duals, held, effort)

    def _send_declines(self) -> None:
        for peer, decline in self.epochs.take_declines().items():
            self.peers.links[peer].send_afresh(frame(decline))

    def _wake(self) -> None:
        self._send_declines()
        for player in self._players.values():
            player.wake()
        for region in self.epochs.regions:
            if not region.play:
                self._news.set()


class _EpochPlayer(Player):
    def __init__(self, loop: ServiceLoop, region: Region) -> None:
        assert region.play is not None
        self._loop, self._region, self._epoch = loop, region, region.play
        super().__init__(self._epoch.participant, loop.peers.links, loop.environment)

    def _advance(self) -> Send | Work | Publish | None:
        holdings = self._loop.holdings
        claims, step = len(holdings.claims), self._epoch.advance()
        if holdings.has_unpublished or len(holdings.claims) < claims:
            self._loop.note_news()
        return step

    async def _before_sending(self) -> None:
        loop = self._loop
        loop.rounds += 1
        if self.participant.granting:
            loop.journal.record(loop.holdings)
        if loop.injector:
            await loop.injector.before_round(loop.rounds)

    async def _publish(self) -> None:
        await self._loop.publish()

    def _overtaken(self) -> bool:
        return self._region.over

    def _alone(self) -> bool:
        return self._environment.alone and self._loop.undisturbed
