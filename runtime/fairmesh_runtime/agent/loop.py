"""The task of a block that stays up. It keeps a link to each peer and plays epoch after epoch."""

import secrets
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial
from random import Random

import trio
from msgspec.structs import astuple, replace

from fairmesh_protocol.arrays import Ints
from fairmesh_protocol.epochs import Epochs
from fairmesh_protocol.handshake import Ends
from fairmesh_protocol.messages import Epoch, Round
from fairmesh_protocol.program import Algorithm
from fairmesh_protocol.recount import INCARNATION_MAX, NOTHING, LocalInput
from fairmesh_protocol.wire import frame
from fairmesh_runtime.agent.journal import JOURNAL_VERSION, Entry, Journal
from fairmesh_runtime.agent.player import Compute, Player
from fairmesh_runtime.faults.injector import FaultInjector, Rig
from fairmesh_runtime.processes.orders import Effort, State
from fairmesh_runtime.transport.backoff import Backoff
from fairmesh_runtime.transport.connection import Frames, Gone
from fairmesh_runtime.transport.endpoint import Endpoint
from fairmesh_runtime.transport.link import TICKS_OF_PATIENCE, Link, Opening
from fairmesh_runtime.transport.network import Address

# Each loss and return of a link costs an epoch, so a link that keeps failing is tried less often.
RELINK_PATIENCES = (0.005, 0.5)
# When a service stops, its workers end one by one. That must not change the values of the last.
STOP_SECONDS = 0.2


@dataclass(frozen=True)
class Amenities:
    """What the tenants of one process share."""

    endpoint: Endpoint
    algorithm: Algorithm
    patience: float
    compute: Compute
    addresses: Mapping[int, Address | None]
    service: bytes  # The id in its journals.
    # Returns once the values are in force, but for the stuck agents, and with the frozen resources.
    publish: Callable[[LocalInput, State], Awaitable[tuple[Ints, Ints]]]


class Tenant(Player):
    def __init__(
        self, told: LocalInput, house: Amenities, journal: Journal | None, rig: Rig
    ) -> None:
        super().__init__()
        self._id, self._house, self._journal = told.block.id, house, journal
        entry = journal.read(Entry) if journal else None
        before = entry.holdings if entry and entry.service == house.service else NOTHING
        life = INCARNATION_MAX // 2 + secrets.randbelow(INCARNATION_MAX // 2)
        self.epochs = Epochs(told, house.algorithm, before, life)
        self._state = State(self._id, told.revision, None)
        self._effort = Effort()
        self._next: LocalInput | None = None
        self._leaving = self._released = self._playing = self._scrambled = False
        self._news = trio.Event()
        self._keepers: dict[int, trio.CancelScope] = {}
        self._injector: FaultInjector | None = None
        if any(self._id in fault.blocks for fault in rig.faults):
            self._injector = FaultInjector(self._id, self.links, rig)
            self._injector.scramble = self._scramble

    def update(self, told: LocalInput) -> None:
        self._next = told
        self._stir()

    def leave(self) -> None:
        self._leaving = True
        self._stir()

    def go(self, epoch: Epoch) -> None:
        """Links change only now, when both ends of each know that they should."""
        self._released = self._leaving
        self.epochs.go(epoch)
        peers = () if self._leaving else self.epochs.told.block.peers
        for peer in self._keepers.keys() - peers:
            self._keepers.pop(peer).cancel()
            del self.links[peer]
        for peer in peers:
            if peer not in self._keepers:
                self._keepers[peer] = trio.CancelScope()
                self._life.start_soon(self._keep, peer, self._new_link(peer), self._keepers[peer])
        self._stir()

    def note_move(self, peer: int) -> None:
        if link := self.links.get(peer):
            link.abort(Gone("it has ended"))

    async def run(self) -> bool:
        """Returns whether it left, and did not crash."""
        try:
            async with trio.open_nursery() as self._life:
                self._life.start_soon(self._watch)
                self._open_lines()
                await self._publish(busy=True)
                if self._injector:
                    await self._injector.start(self._life)
                await self._live()
                self._life.cancel_scope.cancel()
        finally:
            with trio.CancelScope(shield=True):
                await self._house.endpoint.close_lines_to(self._id)
        return self._released

    async def _live(self) -> None:
        epochs = self.epochs
        while not self._leaving:
            self._news = trio.Event()
            if told := self._next:
                self._next = None
                epochs.update(told)
                self._open_lines()
                await self._publish(busy=True)
            elif epochs.due and not epochs.paused:
                await self._play_epoch()
            elif self._scrambled:
                self._scrambled = False
                epochs.examine()
                await self._publish(busy=self._state.busy or self._interrupted)
            else:
                await self._news.wait()
        epochs.shares.want(0 * epochs.shares.values)
        await self._publish(busy=True, gone=True)
        while not self._released:
            self._news = trio.Event()
            await self._news.wait()

    async def _play_epoch(self) -> None:
        epochs, solves = self.epochs, self.epochs.warm_start.solves
        await self._publish(busy=True)
        if self._next or self._leaving:
            return
        self.participant, self._playing = epochs.begin(), True
        for peer, link in self.links.items():
            if peer not in epochs.absent:
                link.send_instead(frame(epochs.epoch))
        finished = await self._play(self._house.compute)
        outcome, solves = self.participant.outcome(), epochs.warm_start.solves - solves
        spent = (self.participant.round, outcome.messages_sent, outcome.bytes_sent, solves)
        self._effort = Effort(*map(sum, zip(astuple(self._effort), spent, strict=True)))
        if finished:
            epochs.examine()
            absent = [loss.peer for loss in outcome.losses]
            self._state = replace(
                self._state, epoch=epochs.epoch, absent=absent, duals=outcome.duals
            )
            await self._publish(busy=self._interrupted)
        self._playing = False

    async def _publish(self, busy: bool, gone: bool = False) -> None:
        told, holdings = self.epochs.told, self.epochs.holdings
        self._state = replace(
            self._state,
            revision=told.revision,
            values=holdings.values,
            busy=busy,
            effort=self._effort,
        )
        if self._journal:
            self._journal.write(Entry(JOURNAL_VERSION, self._house.service, holdings))
        state, shares = (
            replace(self._state, values=None) if gone else self._state,
            self.epochs.shares,
        )
        shares.stuck, shares.frozen = await self._house.publish(told, state)

    @property
    def _interrupted(self) -> bool:
        return bool(self.epochs.due or self._next or self._leaving)

    async def _before_granting(self) -> None:
        await self._publish(busy=True)

    async def _before_sending(self) -> None:
        if self._injector:
            await self._injector.before_round(self._effort.rounds + self.participant.round)

    def _tapped(self, peer: int, connection: Frames) -> Frames:
        return self._injector.tapped(peer, connection) if self._injector else connection

    def _scramble(self, random: Random) -> None:
        self.epochs.scramble(random)
        self._scrambled = True
        self._stir()

    def _stir(self) -> None:
        self._news.set()
        self._wake_if_ready()

    async def _watch(self) -> None:
        busy_opening = self._house.endpoint.busy_opening()
        while True:
            await trio.sleep(self._house.patience / TICKS_OF_PATIENCE)
            lenient = busy_opening()
            for peer, link in self.links.items():
                if link.met or not (lenient or peer in self.epochs.absent):
                    link.tick()
            if not (self._playing or self._state.busy):
                self.epochs.examine()
                self._stir()

    def _open_lines(self) -> None:
        for peer in self.epochs.told.block.peers:
            if peer < self._id and peer not in self._keepers:
                self._house.endpoint.open_line(Ends(peer, self._id), partial(self._ring, peer))

    def _ring(self, peer: int) -> None:
        if (link := self.links.get(peer)) and link.met:
            link.abort(Gone("it has called anew"))

    def _new_link(self, peer: int) -> Link:
        """It is not resumed. A new epoch does that work, and needs no agreement on the past."""
        self.links[peer] = Link(Epoch | Round, partial(self._deliver, peer))
        if self._house.addresses.get(peer) is None:
            self.epochs.lose(peer)
        return self.links[peer]

    async def _keep(self, peer: int, link: Link, scope: trio.CancelScope) -> None:
        backoff = Backoff(self._house.patience, *RELINK_PATIENCES)
        with scope:
            while True:
                await link.run(partial(self._connect, peer))
                await trio.sleep(min(STOP_SECONDS, self._house.patience / 50))
                self.epochs.lose(peer)
                self._stir()
                await trio.sleep(backoff.next_pause() if peer > self._id else 0)
                link = self._new_link(peer)
        await self._house.endpoint.close_line(Ends(peer, self._id))

    async def _connect(self, peer: int, received: int) -> Opening:
        endpoint, opening = self._house.endpoint, None
        if self._injector:
            await self._injector.wait_for_path(peer)
        if peer < self._id:
            opening = await endpoint.accept(Ends(peer, self._id), received)
        elif address := self._house.addresses.get(peer):
            while opening is None:  # No one keeps the deadline of a link that is down already.
                with trio.move_on_after(self._house.patience):
                    opening = await endpoint.dial(address, Ends(self._id, peer), received)
        else:
            await trio.sleep_forever()  # Until word of its return ends this link.
        self.epochs.gain(peer)
        self._stir()
        return Opening(self._tapped(peer, opening.connection), opening.received)

    def _deliver(self, peer: int, message: Epoch | Round) -> None:
        self.epochs.receive(peer, message)
        if self.epochs.due:
            self._news.set()
        self._wake_if_ready()
